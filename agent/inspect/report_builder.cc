#include "agent/inspect/report_builder.h"

#include <algorithm>
#include <deque>
#include <functional>
#include <future>
#include <map>
#include <set>

#include "absl/functional/function_ref.h"
#include "agent/core/reporter.h"
#include "agent/inspect/host_sources.h"
#include "agent/inspect/jit_symbols.h"
#include "analysis/lines/line_table.h"
#include "analysis/symbols/symbols.h"
#include "common/in_app/in_app_v1.h"

namespace treefall::inspect {
namespace {

// Exactly one of the two pointers is set.
struct MixedFrame {
  const NativeFrame* native = nullptr;
  const PythonFrame* python = nullptr;
};

// For each Python run, the index of its native frame, or one past the end if it has none.
using NativeIndexes = std::vector<size_t>;

NativeIndexes ByAnchor(const std::vector<NativeFrame>& native, const std::vector<PythonRun>& runs) {
  NativeIndexes indexes;
  size_t at = 0;
  for (const PythonRun& run : runs) {
    const auto holds = [&](size_t i) {
      return i + 1 < native.size() && native[i].sp <= run.anchor && run.anchor < native[i + 1].sp;
    };
    while (at < native.size() && !holds(at)) ++at;
    indexes.push_back(at);
  }
  return indexes;
}

NativeIndexes ByName(const std::vector<NativeFrame>& native, size_t runs,
                     absl::FunctionRef<bool(const NativeFrame&)> is_evaluator) {
  NativeIndexes indexes;
  for (size_t at = 0; at < native.size(); ++at) {
    if (is_evaluator(native[at])) indexes.push_back(at);
  }
  // The innermost call of the evaluator may not have pushed its frame yet, or may have popped it.
  if (indexes.size() > runs)
    indexes.erase(indexes.begin(), indexes.end() - static_cast<ptrdiff_t>(runs));
  indexes.resize(runs, native.size());
  return indexes;
}

// Merges a thread's native and Python frames in call order, outermost first. Each Python run
// follows the call of the evaluator that runs it. Runs that match no native frame come first.
std::vector<MixedFrame> InterleaveFrames(const std::vector<NativeFrame>& native,
                                         const std::vector<PythonRun>& runs,
                                         absl::FunctionRef<bool(const NativeFrame&)> is_evaluator) {
  NativeIndexes indexes = ByAnchor(native, runs);
  if (!indexes.empty() && indexes.front() == native.size()) {
    indexes = ByName(native, runs.size(), is_evaluator);
  }
  std::vector<MixedFrame> mixed;
  size_t run = 0;
  for (size_t at = 0; at <= native.size(); ++at) {
    for (; run < runs.size() && indexes[run] == at; ++run) {
      for (const PythonFrame& frame : runs[run].frames) mixed.push_back({.python = &frame});
    }
    if (at < native.size()) mixed.push_back({.native = &native[at]});
  }
  std::ranges::reverse(mixed);
  return mixed;
}

// The limit for all threads together, which keeps the report within the daemon's request size.
constexpr size_t kMaxFramesPerReport = 40'000;
constexpr size_t kMinFramesPerThread = 64;

using Locals = std::vector<std::pair<std::string, std::string>>;

struct ResolvedFrame {
  v1::Frame frame;
  const Locals* locals = nullptr;
  int first_line = 0;
};

class ReportBuilder {
 public:
  ReportBuilder(const ProcessSnapshot& snapshot, Target& target, Modules& modules,
                const agent::Settings& settings, agent::TextRules& rules, InAppRule& in_app_rule)
      : snapshot_(snapshot),
        target_(target),
        modules_(modules),
        settings_(settings),
        rules_(rules),
        in_app_rule_(in_app_rule),
        sources_(target.Root(), settings.max_source_bytes, rules, !target.sysroot.empty()) {}

  v1::Report Build() && {
    LearnSecretsOfScope();
    LoadSymbols();
    ReadNativeState();
    AddThreads();
    AddTasks();
    AddTitle();
    for (const Module& module : modules_.all()) {
      v1::Module& added = *report_.add_modules();
      added.set_path(module.first.path);
      added.set_build_id(module.build_id);
      added.set_bias(module.bias);
    }
    AddScope();
    for (const std::string& gap : target_.gaps) report_.add_gaps(gap);
    for (const std::string& file : sources_.generated_files()) {
      report_.add_gaps("the lines in " + file + " are those of generated code, and have no text");
    }
    for (agent::Source* source : sources_.all()) {
      report_.add_sources()->ParseFromString(source->definition().payload);
    }
    for (size_t limit = 0; limit < draft_.cuts.size(); ++limit) {
      if (draft_.cuts[limit] == 0) continue;
      v1::Cut& cut = *report_.add_cuts();
      cut.set_limit(std::string(agent::kLimitNames[limit]));
      cut.set_count(draft_.cuts[limit]);
    }
    Stamp();
    return std::move(report_);
  }

 private:
  // Reading debug files takes most of the time, so each module is loaded on its own thread.
  void LoadSymbols() {
    std::map<Module*, std::set<uint64_t>> wanted;
    for (const ThreadSnapshot& thread : snapshot_.threads) {
      for (const NativeFrame& frame : thread.native) {
        if (Module* module = ModuleOf(frame)) {
          wanted[module].insert(AddressIn(*module, frame));
        } else {
          jit_.Want(frame.instruction());
        }
      }
    }
    jit_.Load(target_, modules_);
    for (const auto& [module, addresses] : wanted) {
      modules_.FileOf(*module);
      if (module->built_nanos != 0) build_times_[module->first.path] = module->built_nanos;
    }
    std::vector<std::future<void>> loads;
    loads.reserve(wanted.size());
    for (const auto& each : wanted) {
      loads.push_back(std::async([this, &each] {
        const Symbols& symbols = modules_.SymbolsOf(*each.first);
        for (const uint64_t address : each.second) symbols.At(address);
      }));
    }
    for (std::future<void>& load : loads) load.get();
  }

  // Comes before any text is sanitized, because a variable's name may show that its value is
  // secret.
  void ReadNativeState() {
    const variables::MemoryReader current = std::bind_front(&Memory::Bytes, &target_.memory);
    const variables::MemoryReader memory =
        snapshot_.pages ? ReaderOfCopy(*snapshot_.pages, target_, modules_) : current;
    native_locals_ = ReadNativeLocals(snapshot_.frames_with_locals, memory, modules_, rules_);
    for (const ThreadSnapshot& thread : snapshot_.threads) {
      if (snapshot_.signal && thread.state.id == snapshot_.trigger.thread && !thread.native.empty())
        *report_.mutable_cpu() =
            ReadCpuState(thread.native, snapshot_.signal->signal, memory, modules_);
    }
  }

  static uint64_t AddressIn(const Module& module, const NativeFrame& frame) {
    return frame.instruction() - module.bias;
  }

  Module* ModuleOf(const NativeFrame& frame) { return modules_.At(frame.instruction()); }

  void AddThreads() {
    const size_t share = kMaxFramesPerReport / std::max<size_t>(snapshot_.threads.size(), 1);
    absl::flat_hash_map<std::string, uint32_t> known_stacks;
    for (const ThreadSnapshot& read : snapshot_.threads) {
      v1::Thread& thread = *report_.add_threads();
      thread.set_id(read.state.id);
      thread.set_name(Sanitize(read.state.name));
      thread.set_crashed(read.state.id != 0 && read.state.id == snapshot_.trigger.thread);
      thread.set_holds_gil(read.holds_gil);
      if (read.python_wait) *thread.mutable_waits_for() = *read.python_wait;
      const size_t frame_budget =
          thread.crashed() ? kMaxFramesPerReport : std::max(share, kMinFramesPerThread);
      v1::Stack stack;
      for (ResolvedFrame& named : FramesOf(read, std::min(frame_budget, settings_.limits.frames))) {
        if (named.locals != nullptr && !named.locals->empty()) {
          AddLocals(*named.locals, stack.frames_size(), thread);
        }
        AttachSource(*stack.add_frames() = std::move(named.frame), named.first_line);
      }
      if (stack.frames().empty()) continue;
      ExcludeRustEntry(stack);
      const auto [known, is_new] =
          known_stacks.try_emplace(stack.SerializeAsString(), report_.stacks_size());
      if (is_new) *report_.add_stacks() = std::move(stack);
      thread.set_stack(known->second);
    }
  }

  void AddTasks() {
    const size_t max_frames =
        std::min(FramesPerStack(snapshot_.tasks, kMaxFramesPerReport), settings_.limits.frames);
    for (const PythonTask& read : snapshot_.tasks) {
      v1::Task& task = *report_.add_tasks() = read.task;
      task.set_name(Sanitize(task.name()));
      if (read.frames.empty()) continue;
      const bool is_first = read.first_alike + 1 == static_cast<size_t>(report_.tasks_size());
      task.set_stack(is_first ? report_.stacks_size()
                              : report_.tasks(static_cast<int>(read.first_alike)).stack());
      if (!is_first && !read.has_locals) continue;
      v1::Stack* stack = is_first ? report_.add_stacks() : nullptr;
      const ThreadSnapshot frames{.python = {{read.frames}}};
      int index = 0;
      for (ResolvedFrame& named : FramesOf(frames, max_frames)) {
        if (!named.locals->empty()) AddLocals(*named.locals, index, task);
        if (is_first) AttachSource(*stack->add_frames() = std::move(named.frame), named.first_line);
        ++index;
      }
    }
  }

  // Returns at most `max_frames` frames. A longer stack keeps both ends and loses its middle.
  std::deque<ResolvedFrame> FramesOf(const ThreadSnapshot& thread, size_t max_frames) {
    const std::vector<MixedFrame> mixed =
        InterleaveFrames(thread.native, thread.python, [&](const NativeFrame& frame) {
          Module* module = ModuleOf(frame);
          return module != nullptr && module->symbols->At(AddressIn(*module, frame))[0].function ==
                                          "_PyEval_EvalFrameDefault";
        });
    std::deque<ResolvedFrame> frames;
    size_t inner = mixed.size();
    for (; inner > 0; --inner) {
      std::vector<ResolvedFrame> resolved = Resolve(mixed[inner - 1]);
      const size_t limit =
          mixed.size() > max_frames / 2 && inner > max_frames / 8 ? max_frames / 2 : max_frames;
      if (!frames.empty() && frames.size() + resolved.size() > limit) break;
      if (resolved.size() > max_frames) resolved.resize(max_frames);
      frames.insert(frames.begin(), resolved.begin(), resolved.end());
    }
    std::vector<ResolvedFrame> outer;
    size_t next = 0;
    for (; next < inner; ++next) {
      const std::vector<ResolvedFrame> resolved = Resolve(mixed[next]);
      if (frames.size() + outer.size() + resolved.size() > max_frames) break;
      outer.insert(outer.end(), resolved.begin(), resolved.end());
    }
    if (next < inner) {
      frames.front().frame.set_omitted_before(inner - next);
      draft_.Cut(agent::Limit::kFrames, inner - next);
    }
    frames.insert(frames.begin(), outer.begin(), outer.end());
    return frames;
  }

  std::vector<ResolvedFrame> Resolve(const MixedFrame& mixed) {
    if (mixed.python != nullptr)
      return {{ResolvePython(*mixed.python), &mixed.python->locals,
               mixed.python->code->lines().first_line()}};
    const Module* module = ModuleOf(*mixed.native);
    v1::Frame frame;
    frame.set_address(mixed.native->pc - (module != nullptr ? module->bias : 0));
    v1::Native& native = *frame.mutable_native();
    native.set_is_return(mixed.native->is_return);
    if (module != nullptr) {
      native.set_binary(module->first.path);
      native.set_build_id(module->build_id);
      const auto [in_app, is_new] = in_app_modules_.try_emplace(module);
      if (is_new)
        in_app->second = in_app_rule_.IsBinaryInApp(native.binary(), module->is_executable);
      native.set_in_app(in_app->second);
      const bool v1_in_app =
          IsBinaryInAppV1(settings_.in_app, native.binary(), module->is_executable);
      if (v1_in_app != native.in_app()) frame.set_v1_in_app(v1_in_app);
    }
    std::vector<ResolvedFrame> frames;
    for (v1::Frame& named :
         module ? SymbolizeFrame(frame, module->symbols.get()) : jit_.Symbolize(frame)) {
      frames.push_back({std::move(named)});
    }
    if (const auto locals = native_locals_.find(mixed.native); locals != native_locals_.end()) {
      for (size_t i = 0; i < std::min(frames.size(), locals->second.size()); ++i)
        frames[i].locals = &locals->second[i];
    }
    return frames;
  }

  v1::Frame ResolvePython(const PythonFrame& python) {
    const v1::Code& code = *python.code;
    v1::Frame frame;
    frame.set_language("python");
    frame.set_file(code.file());
    frame.set_function(code.function());
    frame.set_qualified_name(code.qualified_name());
    frame.set_module(code.module());
    frame.set_in_app(code.in_app());
    if (code.has_v1_in_app()) frame.set_v1_in_app(code.v1_in_app());
    frame.set_offset(python.offset);
    auto table = tables_.find(&code);
    if (table == tables_.end()) {
      table = tables_.emplace(&code, DecodedLineTable::Decode(code.lines())).first;
    }
    const v1::Position at =
        table->second.ok() ? table->second->Locate(python.offset) : v1::Position();
    // The frame has not started running.
    if (python.offset < 0) frame.set_line(code.lines().first_line());
    if (!at.has_line()) return frame;
    frame.set_line(at.line());
    frame.set_end_line(settings_.columns && at.has_end_line() ? at.end_line() : at.line());
    if (settings_.columns && at.has_column()) frame.set_column(at.column());
    if (settings_.columns && at.has_end_column()) frame.set_end_column(at.end_column());
    return frame;
  }

  void AttachSource(v1::Frame& frame, int first_line) {
    if (!settings_.source) return;
    if (!frame.has_native())
      return sources_.AttachSource(frame, target_.loaded_before_nanos, first_line);
    if (!frame.in_app()) return;
    const auto [built, is_new] = build_times_.try_emplace(frame.native().binary());
    if (is_new) built->second = sources_.BuildTimeNanos(built->first);
    // A binary that is newer than the process has replaced the one that is running.
    sources_.AttachSource(frame, std::min(built->second, target_.loaded_before_nanos));
  }

  // `owner` is a v1::Thread or a v1::Task.
  void AddLocals(const Locals& variables, int frame, auto& owner) {
    v1::Locals& locals = *owner.add_locals();
    locals.set_frame(frame);
    for (const auto& [name, value] : variables) {
      SetPair(name, value, agent::Limit::kLocalBytes, *locals.add_variables());
    }
  }

  void SetPair(const std::string& name, std::string_view value, agent::Limit limit,
               v1::Pair& pair) {
    pair.set_name(name);
    pair.set_value(agent::SanitizeText(value, limit, rules_, draft_));
  }

  // The value of a secret tag or fact is masked wherever else it appears.
  void LearnSecretsOfScope() {
    const auto learn = [&](const agent::Tags& pairs) {
      for (const auto& [name, value] : pairs) {
        const Secrecy secrecy = rules_.names.Match(name, value);
        if (secrecy == kSurelySecret || (secrecy != kNoSecret && IsUnlikeOtherText(value)))
          rules_.known.Add(value);
      }
    };
    learn(snapshot_.scope.tags);
    learn(snapshot_.scope.details);
    for (const ScopeBreadcrumb& crumb : snapshot_.scope.breadcrumbs) learn(crumb.data);
  }

  void AddScope() {
    AddPairs(snapshot_.scope.tags, *report_.mutable_tags());
    if (!settings_.context) return;
    AddPairs(snapshot_.scope.details, *report_.mutable_details());
    for (const ScopeBreadcrumb& crumb : snapshot_.scope.breadcrumbs) {
      v1::Breadcrumb& added = *report_.add_breadcrumbs();
      added.set_time_unix_nanos(crumb.time_unix_nanos);
      added.set_message(Sanitize(crumb.message));
      added.set_category(Sanitize(crumb.category));
      if (const auto level = static_cast<int>(crumb.level); v1::Level_IsValid(level))
        added.set_level(static_cast<v1::Level>(level));
      AddPairs(crumb.data, *added.mutable_data());
    }
  }

  void AddPairs(const agent::Tags& pairs, google::protobuf::RepeatedPtrField<v1::Pair>& out) {
    for (const auto& [name, value] : pairs) {
      const bool is_secret = rules_.names.Match(name, value) != kNoSecret;
      SetPair(Sanitize(name), is_secret ? kMasked : value, agent::Limit::kMessageBytes, *out.Add());
    }
  }

  std::string Sanitize(std::string_view text) {
    return agent::SanitizeText(text, agent::Limit::kMessageBytes, rules_, draft_);
  }

  void AddTitle() {
    const Trigger& trigger = snapshot_.trigger;
    const auto& signal = snapshot_.signal;
    if (signal) *report_.mutable_signal() = signal->signal;
    v1::Exception& title = *report_.add_exceptions();
    title.set_stand_in(true);
    title.set_type(signal ? signal->signal.name() : trigger.type);
    title.set_message(Sanitize(signal ? signal->message : trigger.message));
    if (const std::string& pointer = report_.cpu().null_pointer(); !pointer.empty())
      title.mutable_message()->append(": " + pointer + " is null");
    const auto& threads = report_.threads();
    auto main_thread = std::ranges::find(threads, true, &v1::Thread::crashed);
    if (main_thread == threads.end())
      main_thread = std::ranges::find(threads, true, &v1::Thread::has_stack);
    if (main_thread != threads.end() && main_thread->has_stack())
      title.set_stack(main_thread->stack());
  }

  void Stamp() {
    const agent::Stamp stamp = agent::NewStamp(target_.pid, spool::Random64());
    report_.set_id(stamp.id.data(), stamp.id.size());
    report_.set_time_unix_nanos(stamp.time_unix_nanos);
    report_.set_pid(target_.pid);
    report_.set_level(snapshot_.trigger.level);
    report_.set_mechanism(snapshot_.trigger.mechanism);
    agent::Origin origin = settings_.origin;
    origin.runtime_name = snapshot_.python_version ? "cpython" : "native";
    origin.runtime_version = snapshot_.python_version.value_or("");
    report_.mutable_origin()->ParseFromString(agent::EncodeOrigin(origin));
  }

  const ProcessSnapshot& snapshot_;
  Target& target_;
  Modules& modules_;
  const agent::Settings& settings_;
  agent::TextRules& rules_;
  InAppRule& in_app_rule_;
  HostSources sources_;
  JitSymbols jit_;
  agent::Draft draft_;  // Used only to count what the limits cut.
  std::map<const v1::Code*, absl::StatusOr<DecodedLineTable>> tables_;
  std::map<std::string, int64_t> build_times_;
  std::map<const Module*, bool> in_app_modules_;
  NativeLocals native_locals_;
  v1::Report report_;
};

}  // namespace

v1::Report BuildReport(const ProcessSnapshot& snapshot, Target& target, Modules& modules,
                       const agent::Settings& settings, agent::TextRules& rules,
                       InAppRule& in_app_rule) {
  return ReportBuilder(snapshot, target, modules, settings, rules, in_app_rule).Build();
}

void SpoolReport(v1::Report report, const agent::Settings& settings) {
  std::deque<agent::Definition> sources;
  std::vector<agent::Definition*> definitions;
  for (const v1::Source& source : report.sources()) {
    sources.push_back({spool::RecordKind::kSource, source.SerializeAsString()});
    definitions.push_back(&sources.back());
  }
  report.clear_sources();
  agent::Outbox outbox;
  outbox.Configure(settings.delivery);
  const std::string encoded = report.SerializeAsString();
  outbox.Append({definitions, encoded, agent::Failure(encoded)});
  outbox.FlushAtExit();
}

}  // namespace treefall::inspect
