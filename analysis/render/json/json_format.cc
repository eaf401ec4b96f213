#include "analysis/render/json/json_format.h"

#include <map>
#include <vector>

#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "analysis/diagnosis/diagnosis.h"
#include "analysis/diagnosis/main_frames.h"
#include "analysis/diagnosis/stack_groups.h"
#include "analysis/graph/context.h"
#include "analysis/graph/leaves.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/text/source_lines.h"

namespace treefall {
namespace {

using google::protobuf::RepeatedPtrField;

// The limit for one line of JavaScript or generated code, which may hold a whole minified program.
constexpr size_t kMaxMinifiedLineBytes = 1024;

void WriteTexts(const RepeatedPtrField<std::string>& texts, JsonWriter& json) {
  json.BeginArray();
  for (const std::string& text : texts) json.Text(text);
  json.EndArray();
}

void WritePairs(const RepeatedPtrField<v1::Pair>& pairs, JsonWriter& json) {
  json.BeginObject();
  for (const v1::Pair& pair : pairs) json.Key(pair.name()).Text(pair.value());
  json.EndObject();
}

void WriteContext(const v1::Report& report, JsonWriter& json) {
  if (const ReportUser user = UserOf(report); user.empty()) {
    json.Key("user").Null();
  } else {
    json.Key("user").BeginObject().Key("id").TextOrNull(user.id);
    json.Key("email").TextOrNull(user.email).Key("name").TextOrNull(user.name).EndObject();
  }
  if (const ReportRequest request = RequestOf(report); request.empty()) {
    json.Key("request").Null();
  } else {
    json.Key("request").BeginObject().Key("method").TextOrNull(request.method);
    json.Key("url").TextOrNull(request.url).Key("route").TextOrNull(request.route);
    json.Key("headers").BeginObject();
    for (const auto& [name, value] : request.headers) json.Key(name).Text(value);
    json.EndObject().EndObject();
  }
  json.Key("trace_id").TextOrNull(TraceIdOf(report));
}

void WriteOrigin(const v1::Origin& origin, JsonWriter& json) {
  json.Key("host").TextOrNull(origin.host());
  json.Key("release").TextOrNull(origin.release());
  json.Key("environment").TextOrNull(origin.environment());
  json.Key("runtime").BeginObject();
  json.Key("name").TextOrNull(origin.runtime_name());
  json.Key("version").TextOrNull(origin.runtime_version());
  json.EndObject();
}

// `location` is a v1::Frame or a v1::Position.
void WriteRange(const auto& location, JsonWriter& json) {
  json.Key("line").NumberIf(location.has_line(), location.line());
  json.Key("end_line").NumberIf(location.has_end_line(), location.end_line());
  json.Key("column").NumberIf(location.has_column(), location.column());
  json.Key("end_column").NumberIf(location.has_end_column(), location.end_column());
}

void WriteSyntaxError(const v1::SyntaxError& error, JsonWriter& json) {
  const auto write_line = [&](const char* name, const std::string& text) {
    int64_t number = 0;
    const bool known = absl::SimpleAtoi(text, &number);
    json.Key(name).NumberIf(known, number);
  };
  json.BeginObject();
  json.Key("file").TextOrNull(error.filename());
  write_line("line", error.line());
  write_line("end_line", error.end_line());
  json.Key("offset").NumberIf(error.has_offset(), error.offset());
  json.Key("end_offset").NumberIf(error.has_end_offset(), error.end_offset());
  json.Key("text").TextOrNull(error.text());
  json.Key("message").TextOrNull(error.msg());
  json.EndObject();
}

void WriteCrossing(const v1::Crossing& crossing, JsonWriter& json) {
  json.BeginObject();
  json.Key("kind").TextOrNull(CrossingName(crossing.kind()));
  json.Key("frame").Number(crossing.frame());
  json.Key("name").TextOrNull(crossing.name());
  json.EndObject();
}

void WriteBreadcrumb(const v1::Breadcrumb& breadcrumb, JsonWriter& json) {
  json.BeginObject();
  json.Key("time").Text(FormatTimestamp(breadcrumb.time_unix_nanos()));
  json.Key("message").Text(breadcrumb.message());
  json.Key("category").TextOrNull(breadcrumb.category());
  json.Key("level").Text(LevelName(breadcrumb.level(), v1::LEVEL_INFO));
  WritePairs(breadcrumb.data(), json.Key("data"));
  json.EndObject();
}

// Addresses are strings, because a JSON reader's numbers may not hold 64 bits.
std::string Hex(uint64_t address) { return absl::StrCat("0x", absl::Hex(address)); }

void WriteModule(const v1::Module& module, JsonWriter& json) {
  json.BeginObject();
  json.Key("path").Text(module.path());
  json.Key("build_id").TextOrNull(absl::BytesToHexString(module.build_id()));
  json.Key("bias").Text(Hex(module.bias()));
  json.EndObject();
}

void WriteCpu(const v1::CpuState& cpu, JsonWriter& json) {
  if (json.Key("registers"); cpu.registers().empty()) {
    json.Null();
  } else {
    json.BeginObject();
    for (const auto& each : cpu.registers()) json.Key(each.name()).Text(Hex(each.value()));
    json.EndObject();
  }
  json.Key("instruction").TextOrNull(cpu.instruction());
  json.Key("null_pointer").TextOrNull(cpu.null_pointer());
}

std::string_view MethodName(v1::Remapping::Method method) {
  if (method == v1::Remapping::METHOD_SOURCE_MAP) return "source-map";
  return method == v1::Remapping::METHOD_TOKENS ? "tokens" : "";
}

class ReportWriter {
 public:
  ReportWriter(const v1::Report& report, size_t max_bytes, const FrameFields& more_fields,
               JsonWriter& json)
      : report_(report),
        max_bytes_(max_bytes),
        more_fields_(more_fields),
        json_(json),
        sources_(report),
        graph_(report) {}

  void Write(bool in_groups) {
    json_.BeginObject();
    WriteHeader();
    json_.Key("exceptions").BeginArray();
    for (const v1::Exception& exception : report_.exceptions()) {
      if (!exception.stand_in()) WriteException(exception);
    }
    json_.EndArray().Key("enclosing").BeginArray();
    for (const v1::Exception& group : report_.enclosing()) WriteException(group);
    json_.EndArray().Key("threads").BeginArray();
    for (const v1::Thread& thread : report_.threads()) WriteThread(thread);
    json_.EndArray().Key("tasks").BeginArray();
    if (in_groups) {
      json_.EndArray().Key("thread_groups").BeginArray();
      for (const StackGroup& group : GroupThreads(graph_)) WriteGroup(group);
      json_.EndArray().Key("task_groups").BeginArray();
      for (const StackGroup& group : GroupTasks(graph_)) WriteGroup(group);
    } else {
      for (const v1::Task& task : report_.tasks()) WriteTask(task);
    }
    json_.EndArray().Key("modules").BeginArray();
    for (const v1::Module& module : report_.modules()) WriteModule(module, json_);
    json_.EndArray().Key("gaps").BeginArray();
    for (const std::string& gap : report_.gaps()) json_.Text(gap);
    if (frames_left_out_ > 0) {
      json_.Text(absl::StrCat(frames_left_out_, " frames, because the JSON is longer than ",
                              max_bytes_, " bytes"));
    }
    json_.EndArray();
    json_.Key("breadcrumbs").BeginArray();
    for (const v1::Breadcrumb& crumb : report_.breadcrumbs()) WriteBreadcrumb(crumb, json_);
    json_.EndArray().Key("cuts").BeginObject();
    for (const v1::Cut& cut : report_.cuts()) json_.Key(cut.limit()).Number(cut.count());
    json_.EndObject().EndObject();
  }

 private:
  void WriteHeader() {
    const Title title = TitleOf(report_);
    json_.Key("id").Text(absl::BytesToHexString(report_.id()));
    json_.Key("project").Text(report_.project());
    json_.Key("time").Text(FormatTimestamp(report_.time_unix_nanos()));
    json_.Key("repeats").Number(report_.repeats());
    json_.Key("last_repeat")
        .TextOrNull(report_.repeats() > 0 ? FormatTimestamp(report_.last_repeat_unix_nanos()) : "");
    json_.Key("level").Text(LevelName(report_.level(), v1::LEVEL_ERROR));
    json_.Key("type").TextOrNull(title.type);
    json_.Key("message").Text(title.message);
    WriteDiagnosis();
    WriteOrigin(report_.origin(), json_);
    json_.Key("pid").NumberIf(report_.pid() != 0, report_.pid());
    json_.Key("mechanism").TextOrNull(report_.mechanism());
    WritePairs(report_.tags(), json_.Key("tags"));
    WritePairs(report_.details(), json_.Key("details"));
    WriteContext(report_, json_);
    if (json_.Key("fingerprint"); report_.fingerprint().empty()) {
      json_.Null();
    } else {
      WriteTexts(report_.fingerprint(), json_);
    }
    WriteTexts(report_.issues(), json_.Key("issues"));
    const v1::Signal& signal = report_.signal();
    json_.Key("signal").TextOrNull(signal.name());
    json_.Key("fault_address")
        .TextOrNull(signal.has_fault_address() ? Hex(signal.fault_address()) : "");
    WriteCpu(report_.cpu(), json_);
    json_.Key("trail").BeginArray();
    WriteFrames(report_.trail(), {});
    json_.EndArray().Key("trail_off").TextOrNull(report_.trail_off());
  }

  void WriteDiagnosis() {
    json_.Key("diagnosis").BeginArray();
    for (const std::string& sentence : Diagnose(report_, graph_)) json_.Text(sentence);
    json_.EndArray().Key("deadlocks").BeginArray();
    const auto thread_of = [&](uint32_t node) { return graph_.nodes()[node].thread; };
    for (const std::vector<uint32_t>& cycle : graph_.cycles()) {
      if (!std::ranges::all_of(cycle, thread_of)) continue;
      json_.BeginArray();
      for (const uint32_t node : cycle) json_.Number(thread_of(node)->id());
      json_.EndArray();
    }
    json_.EndArray();
  }

  void WriteGroup(const StackGroup& group) {
    const WaitNode& first = graph_.nodes()[group.members[0]];
    json_.BeginObject();
    json_.Key("title").Text(group.title).Key("names").TextOrNull(group.names);
    json_.Key("count").Number(group.members.size()).Key("depth").Number(group.depth);
    json_.Key("state").TextOrNull(group.state).Key("in_cycle").Bool(first.is_in_cycle);
    json_.Key("crashed").Bool(first.thread != nullptr && first.thread->crashed());
    json_.Key("holds_gil").Bool(first.thread != nullptr && first.thread->holds_gil());
    json_.Key("main_frames").BeginArray();
    for (const int index :
         json_.size() > max_bytes_ ? std::vector<int>() : MainFrames(*first.stack))
      json_.Number(index);
    json_.EndArray().Key("frames").BeginArray();
    WriteFrames(*first.stack, group.locals);
    json_.EndArray().EndObject();
  }

  // Many references to a long name could expand a small report without bound.
  std::string_view NameOfTask(uint32_t index) const {
    const std::string_view name = report_.tasks(static_cast<int>(index)).name();
    constexpr size_t kShortNameBytes = 64;
    return json_.size() > max_bytes_ ? name.substr(0, kShortNameBytes) : name;
  }

  void WriteException(const v1::Exception& exception) {
    json_.BeginObject();
    json_.Key("type").TextOrNull(exception.type());
    json_.Key("module").TextOrNull(exception.module());
    json_.Key("message");
    exception.type().empty() ? json_.TextOrNull(exception.message())
                             : json_.Text(exception.message());
    json_.Key("stack_text").TextOrNull(exception.stack_text());
    WriteTexts(exception.notes(), json_.Key("notes"));
    json_.Key("suggestion").TextOrNull(SuggestionOf(exception));
    if (json_.Key("syntax_error"); exception.has_syntax_error()) {
      WriteSyntaxError(exception.syntax_error(), json_);
    } else {
      json_.Null();
    }
    json_.Key("task").TextOrNull(TaskOf(exception));
    json_.Key("crossings").BeginArray();
    for (const v1::Crossing& crossing : exception.crossings()) WriteCrossing(crossing, json_);
    json_.EndArray();
    json_.Key("cause").NumberIf(exception.has_cause(), exception.cause());
    json_.Key("context").NumberIf(exception.has_context(), exception.context());
    json_.Key("suppress_context").Bool(exception.suppress_context());
    json_.Key("children").BeginArray();
    for (const uint32_t child : exception.children()) json_.Number(child);
    json_.EndArray().Key("children_omitted").Number(exception.children_omitted());
    json_.Key("frames").BeginArray();
    if (exception.has_stack()) WriteFrames(report_.stacks(exception.stack()), exception.locals());
    json_.EndArray().EndObject();
  }

  void WriteThread(const v1::Thread& thread) {
    json_.BeginObject();
    json_.Key("id").NumberIf(thread.id() != 0, thread.id());
    json_.Key("name").TextOrNull(thread.name());
    json_.Key("crashed").Bool(thread.crashed());
    json_.Key("holds_gil").Bool(thread.holds_gil());
    WriteWait(thread);
    json_.Key("frames").BeginArray();
    if (thread.has_stack()) WriteFrames(report_.stacks(thread.stack()), thread.locals());
    json_.EndArray().EndObject();
  }

  void WriteTask(const v1::Task& task) {
    json_.BeginObject();
    json_.Key("name").TextOrNull(task.name());
    json_.Key("kind").Text(task.kind() == v1::Task::KIND_GREENLET ? "greenlet" : "asyncio");
    json_.Key("thread").NumberIf(task.thread() != 0, task.thread());
    json_.Key("running").Bool(task.is_running());
    json_.Key("awaits").BeginArray();
    for (const uint32_t awaited : task.awaits()) json_.Text(NameOfTask(awaited));
    json_.EndArray();
    WriteWait(task);
    json_.Key("frames").BeginArray();
    if (task.has_stack()) WriteFrames(report_.stacks(task.stack()), task.locals());
    json_.EndArray().EndObject();
  }

  // `waiter` is a v1::Thread or a v1::Task.
  void WriteWait(const auto& waiter) {
    if (json_.Key("waits_for"); !waiter.has_waits_for()) {
      json_.Null();
      return;
    }
    const v1::Wait& wait = waiter.waits_for();
    json_.BeginObject();
    json_.Key("lock").Text(Hex(wait.address()));
    json_.Key("kind").Text(wait.kind()).Key("name").TextOrNull(wait.name());
    json_.Key("owner").NumberIf(graph_.NodeOfThread(wait.owner_thread()).has_value(),
                                wait.owner_thread());
    json_.Key("owner_task").TextOrNull(wait.has_owner_task() ? NameOfTask(wait.owner_task()) : "");
    json_.EndObject();
  }

  void WriteFrames(const v1::Stack& stack, const RepeatedPtrField<v1::Locals>& all_locals) {
    std::map<int64_t, const v1::Locals*> by_frame;
    for (const v1::Locals& locals : all_locals) by_frame.emplace(locals.frame(), &locals);
    for (int i = 0; i < stack.frames_size(); ++i) {
      if (json_.size() > max_bytes_) {
        frames_left_out_ += stack.frames_size() - i;
        return;
      }
      const auto found = by_frame.find(i);
      WriteFrame(stack.frames(i), found == by_frame.end() ? nullptr : found->second);
    }
  }

  void WriteFrame(const v1::Frame& frame, const v1::Locals* locals) {
    json_.BeginObject();
    json_.Key("file").Text(frame.file());
    json_.Key("function").TextOrNull(frame.function());
    json_.Key("module").TextOrNull(frame.module());
    json_.Key("language").TextOrNull(frame.language());
    json_.Key("in_app").Bool(frame.in_app());
    WriteRange(frame, json_);
    WriteSource(frame, /*may_be_minified=*/HasUtf16Columns(frame));
    json_.Key("source_changed").Bool(SourceChanged(frame));
    json_.Key("source_cut").Bool(frame.source_state() == v1::SOURCE_STATE_CUT);
    if (json_.Key("locals"); locals == nullptr || locals->variables().empty()) {
      json_.Null();
    } else {
      WritePairs(locals->variables(), json_);
    }
    json_.Key("address").TextOrNull(
        frame.has_native() || frame.address() != 0 ? Hex(frame.address()) : "");
    json_.Key("build_id").TextOrNull(absl::BytesToHexString(frame.native().build_id()));
    json_.Key("inlined").Bool(frame.native().inlined());
    json_.Key("synthetic").Bool(frame.synthetic());
    json_.Key("repeats").Number(frame.repeats());
    json_.Key("omitted_before").Number(frame.omitted_before());
    if (json_.Key("generated"); IsRemapped(frame)) {
      WriteGenerated(frame.remapping());
    } else {
      json_.Null();
    }
    json_.Key("remap_doubt").TextOrNull(frame.remapping().doubt());
    if (more_fields_) more_fields_(frame, json_);
    json_.EndObject();
  }

  void WriteGenerated(const v1::Remapping& remapping) {
    const v1::Frame& generated = remapping.generated();
    json_.BeginObject();
    json_.Key("file").Text(generated.file());
    json_.Key("function").TextOrNull(generated.function());
    WriteRange(generated, json_);
    WriteSource(generated, /*may_be_minified=*/true);
    json_.Key("method").TextOrNull(MethodName(remapping.method()));
    json_.Key("confidence").Fraction(remapping.confidence());
    json_.EndObject();
  }

  void WriteSource(const v1::Frame& frame, bool may_be_minified) {
    const SourceLines* lines = SourceChanged(frame) ? nullptr : sources_.For(frame);
    if (lines == nullptr || lines->Line(frame.line()).empty()) {
      json_.Key("source").Null().Key("source_column").Null();
      return;
    }
    const std::string_view line = WithoutTerminator(lines->Line(frame.line()));
    const std::string_view shown =
        may_be_minified
            ? WindowAround(line, BytesOfColumn(frame, line, frame.column()), kMaxMinifiedLineBytes)
            : line;
    const auto start = static_cast<int32_t>(shown.data() - line.data());
    json_.Key("source").Text(shown);
    json_.Key("source_column")
        .NumberIf(shown.size() < line.size(), ColumnOfBytes(frame, line, start));
  }

  const v1::Report& report_;
  const size_t max_bytes_;
  const FrameFields& more_fields_;
  JsonWriter& json_;
  ReportSources sources_;
  const WaitGraph graph_;
  uint64_t frames_left_out_ = 0;
};

void WriteSample(const std::string& name,
                 const google::protobuf::RepeatedPtrField<std::string>& texts, bool more,
                 JsonWriter& json) {
  WriteTexts(texts, json.Key(name));
  json.Key("more_" + name).Bool(more);
}

std::vector<std::string> ObjectsOf(const v1::Tree& tree) {
  const std::vector<uint64_t> members_omitted = MembersOmitted(tree);
  std::vector<std::string> objects;
  for (int index = 0; index < tree.nodes_size(); ++index) {
    const v1::TreeNode& node = tree.nodes(index);
    JsonWriter json;
    json.BeginObject();
    json.Key("node").Number(index);
    json.Key("parent").NumberIf(node.has_parent(), node.parent());
    json.Key("file").TextOrNull(node.file());
    json.Key("function").TextOrNull(node.function());
    json.Key("line").NumberIf(node.has_line(), node.line());
    json.Key("count").Number(node.count());
    json.Key("module").TextOrNull(node.module());
    if (node.has_type()) {
      json.Key("type").Text(node.type());
      WriteSample("messages", node.messages(), node.more_messages(), json);
      json.Key("children_omitted").Number(members_omitted[index]);
    } else {
      json.Key("in_app").Bool(node.in_app());
      json.Key("cycle_frames").Number(node.cycle_frames());
      json.Key("cycle_turns").Number(node.cycle_turns());
    }
    json.Key("omitted_before").Number(node.omitted_before());
    json.Key("crossing").TextOrNull(CrossingName(node.crossing()));
    WriteSample("tasks", node.tasks(), node.more_tasks(), json);
    json.EndObject();
    objects.push_back(std::move(json).Finish());
  }
  return objects;
}

}  // namespace

std::string FormatJson(const v1::Report& report, size_t max_bytes, const FrameFields& more_fields,
                       bool in_groups) {
  JsonWriter json;
  ReportWriter(report, max_bytes, more_fields, json).Write(in_groups);
  return std::move(json).Finish();
}

std::string FormatJson(const v1::ReportSummary& report) {
  JsonWriter json;
  json.BeginObject();
  json.Key("id").Text(absl::BytesToHexString(report.id()));
  json.Key("project").Text(report.project());
  json.Key("time").Text(FormatTimestamp(report.time_unix_nanos()));
  json.Key("repeats").Number(report.repeats());
  json.Key("type").TextOrNull(report.type());
  json.Key("message").Text(report.message());
  WriteOrigin(report.origin(), json);
  WriteTexts(report.issues(), json.Key("issues"));
  json.EndObject();
  return std::move(json).Finish();
}

std::string FormatJson(const v1::LocateResponse& located) {
  JsonWriter json;
  json.BeginObject().Key("positions").BeginArray();
  for (const v1::Position& position : located.positions()) {
    WriteRange(position, json.BeginObject());
    json.Key("start").NumberIf(position.has_start(), position.start());
    json.Key("end").NumberIf(position.has_end(), position.end());
    json.EndObject();
  }
  json.EndArray().EndObject();
  return std::move(json).Finish();
}

std::string FormatJsonLines(const v1::Tree& tree) {
  std::string lines;
  for (const std::string& object : ObjectsOf(tree)) lines += object + "\n";
  return lines;
}

void WriteNodes(const v1::Tree& tree, JsonWriter& json) {
  json.BeginArray();
  for (const std::string& object : ObjectsOf(tree)) json.Literal(object);
  json.EndArray();
}

}  // namespace treefall
