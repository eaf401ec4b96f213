#include "analysis/intake/sentry/exceptions.h"

#include <re2/re2.h>

#include <algorithm>
#include <map>
#include <optional>
#include <ranges>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/intake/excerpts.h"
#include "analysis/intake/links.h"
#include "analysis/intake/report_batch.h"
#include "analysis/intake/sentry/event.h"
#include "analysis/intake/sentry/in_app.h"
#include "analysis/intake/v1_report.h"
#include "common/in_app/in_app.h"

namespace treefall::intake {
namespace {

constexpr size_t kMaxBuildIdDigits = 128;

uint64_t AddressOf(const Json& json) {
  uint64_t address = 0;
  const bool is_read = json.text().starts_with("0x") ? absl::SimpleHexAtoi(json.text(), &address)
                                                     : absl::SimpleAtoi(json.text(), &address);
  return is_read ? address : 0;
}

std::optional<int32_t> PositionOf(const Json& json) {
  const int64_t number = json.Integer().value_or(0);
  return number > 0 && number <= INT32_MAX ? std::optional<int32_t>(number) : std::nullopt;
}

void AppendLine(const Json& line, std::string& lines) {
  std::string text = line.text();
  while (text.ends_with('\n') || text.ends_with('\r')) text.pop_back();
  std::ranges::replace(text, '\n', ' ');
  lines.append(text) += '\n';
}

bool IsPseudoFile(const Json& frame) { return frame["filename"].text().starts_with('<'); }

void AppendValue(const Json& value, bool is_python, bool is_inner, std::string& out) {
  using Kind = Json::Kind;
  const char* quote = is_python ? "'" : "\"";
  if (value.kind() == Kind::kString) {
    const char* around = is_inner && !is_python ? quote : "";
    out += around + value.text() + around;
  } else if (value.kind() == Kind::kList || value.is_object()) {
    out += value.is_object() ? '{' : '[';
    for (const Json& item : value.items()) {
      if (&item != value.items().data()) out += ", ";
      if (value.is_object()) out += quote + item.name() + quote + ": ";
      AppendValue(item, is_python, true, out);
    }
    out += value.is_object() ? '}' : ']';
  } else {
    out += !value.is_null() ? value.text() : is_python ? "None" : "null";
  }
}

// Adds an event's stacks to its report. The event and the report must outlive this object.
class SentryStacks {
 public:
  SentryStacks(const Json& event, v1::Report& report);

  // Returns the index of the new stack, or nothing if there are no frames.
  std::optional<uint32_t> Add(const Json& stacktrace,
                              google::protobuf::RepeatedPtrField<v1::Locals>& locals);

  // Call it after the last stack is added. Returns the crash frame of `root`.
  const Json& Finish(const v1::Exception& root);

 private:
  void ReadFrame(const Json& sent, v1::Frame& frame);
  void ReadContext(const Json& sent, v1::Frame& frame);
  void ReadAddress(const Json& sent, bool is_innermost, v1::Frame& frame) const;

  struct Image {
    uint64_t start, end;
    const Json* sent;
  };

  const Json& event_;
  const std::string platform_;
  v1::Report& report_;
  Excerpts excerpts_;
  std::vector<SentFrame> frames_;
  std::vector<size_t> stack_ends_;                // Indexes into `frames_`.
  std::map<std::string, std::string> debug_ids_;  // By file.
  std::map<uint64_t, Image> images_;              // By end.
};

SentryStacks::SentryStacks(const Json& event, v1::Report& report)
    : event_(event),
      platform_(KeyText(event["platform"].text())),
      report_(report),
      excerpts_(report) {
  for (const Json& image : event["debug_meta"]["images"].items()) {
    const std::string& type = image["type"].text();
    const std::string& code_id = image["code_id"].text();
    const uint64_t start = AddressOf(image["image_addr"]);
    const uint64_t end = start + AddressOf(image["image_size"]);
    if (const auto id = ParseUuid(image["debug_id"].text()); id && type == "sourcemap") {
      debug_ids_[image["code_file"].text()] = *id;
    } else if (type == "elf" && code_id.size() % 2 == 0 && code_id.size() <= kMaxBuildIdDigits &&
               std::ranges::all_of(code_id, absl::ascii_isxdigit)) {
      images_[end] = {start, end, &image};
    }
  }
}

std::optional<uint32_t> SentryStacks::Add(const Json& stacktrace,
                                          google::protobuf::RepeatedPtrField<v1::Locals>& locals) {
  const std::span<const Json> frames = stacktrace["frames"].items();
  if (std::ranges::none_of(frames, &Json::is_object)) return std::nullopt;
  v1::Stack& stack = *report_.add_stacks();
  for (const Json& sent : frames) {
    if (!sent.is_object()) continue;
    v1::Frame& frame = *stack.add_frames();
    frames_.push_back({&frame, &sent});
    ReadFrame(sent, frame);
    ReadContext(sent, frame);
    ReadAddress(sent, &sent == &frames.back(), frame);
    if (sent["vars"].items().empty()) continue;
    v1::Locals& added = *locals.Add();
    added.set_frame(stack.frames_size() - 1);
    for (const Json& variable : sent["vars"].items()) {
      const std::string name =
          sent["vars"].is_object() ? variable.name() : std::to_string(added.variables_size());
      AddPair(name, PrintedText(variable, frame.language() == "python"),
              *added.mutable_variables());
    }
  }
  stack_ends_.push_back(frames_.size());
  return report_.stacks_size() - 1;
}

const Json& SentryStacks::Finish(const v1::Exception& root) {
  static const Json none;
  DecideInApp(event_, frames_);
  if (!root.has_stack()) return none;
  const auto frames = std::span(frames_)
                          .first(stack_ends_[root.stack()])
                          .last(report_.stacks(static_cast<int>(root.stack())).frames_size());
  const auto in_app = std::find_if(frames.rbegin(), frames.rend(),
                                   [](const SentFrame& each) { return each.frame->in_app(); });
  return *(in_app != frames.rend() ? *in_app : frames.back()).sent;
}

void SentryStacks::ReadFrame(const Json& sent, v1::Frame& frame) {
  frame.set_language(sent["platform"].text().empty() ? platform_ : sent["platform"].text());
  frame.set_file(sent["abs_path"].Or(sent["filename"]).Or(sent["package"]).text());
  // Python's SDK puts a folder before a name such as `<string>`.
  if (IsPseudoFile(sent)) frame.set_file(sent["filename"].text());
  frame.set_function(sent["function"].Or(sent["raw_function"]).Or(sent["symbol"]).text());
  const std::string& package = sent["package"].text();
  frame.set_module(!sent["module"].text().empty()
                       ? sent["module"].text()
                       : package.substr(package.find_last_of("/\\") + 1));
  // DecideInApp has the last word, once all the frames are read.
  frame.set_in_app(sent["in_app"].is_null() ? IsInAppV1(frame) : sent["in_app"].is_true());
  if (const auto line = PositionOf(sent["lineno"])) {
    frame.set_line(*line);
    frame.set_end_line(*line);
    if (const auto column = PositionOf(sent["colno"])) frame.set_column(*column - 1);
  }
  for (const char* name : {"filename", "abs_path"}) {
    const auto id = debug_ids_.find(sent[name].text());
    if (id != debug_ids_.end()) frame.set_debug_id(id->second);
  }
}

void SentryStacks::ReadContext(const Json& sent, v1::Frame& frame) {
  if (!frame.has_line() || sent["context_line"].is_null() || IsPseudoFile(sent)) return;
  std::span<const Json> before = sent["pre_context"].items();
  before = before.last(std::min<size_t>(before.size(), frame.line() - 1));
  std::string lines;
  for (const Json& line : before) AppendLine(line, lines);
  AppendLine(sent["context_line"], lines);
  for (const Json& line : sent["post_context"].items()) AppendLine(line, lines);
  excerpts_.Attach(frame, frame.line() - std::ssize(before), std::move(lines));
}

// An address in an ELF image can later be symbolized from an uploaded debug file.
void SentryStacks::ReadAddress(const Json& sent, bool is_innermost, v1::Frame& frame) const {
  const uint64_t address = AddressOf(sent["instruction_addr"]);
  frame.set_address(address);
  const auto found = images_.upper_bound(address);
  if (address == 0 || found == images_.end() || address < found->second.start) return;
  // A program that is not position-independent is linked at this address.
  constexpr uint64_t kFixedBase = 0x400000;
  const uint64_t start = found->second.start;
  const Json& image = *found->second.sent;
  frame.set_address(address - start +
                    (start == kFixedBase ? start : AddressOf(image["image_vmaddr"])));
  v1::Native& native = *frame.mutable_native();
  native.set_binary(KeyText(image["code_file"].text()));
  native.set_build_id(absl::HexStringToBytes(image["code_id"].text()));
  native.set_in_app(sent["in_app"].is_null() ? IsBinaryInApp({}, native.binary(), false)
                                             : frame.in_app());
  native.set_is_return(!is_innermost);
  if (frame.file().empty() && !frame.function().empty()) frame.set_file(native.binary());
}

// Python's SDK sends a cause and a context alike, so this looks for `raise ... from` in the source.
bool RaisesFrom(const Json& exception) {
  const std::span<const Json> frames = exception["stacktrace"]["frames"].items();
  if (frames.empty()) return false;
  const auto is_open = [](const std::string& text) {
    return std::ranges::count(text, '(') > std::ranges::count(text, ')') || text.ends_with('\\');
  };
  std::string statement = frames.back()["context_line"].text();
  for (const Json& line : frames.back()["post_context"].items() | std::views::take(20)) {
    if (is_open(statement)) statement += " " + line.text();
  }
  static const RE2 raise(R"re((^|:)\s*raise\b.*[\s)]from\s+[^'"\s]+(\(.*\))?\s*(#.*)?$)re",
                         RE2::Latin1);
  return RE2::PartialMatch(statement, raise);
}

// `sent` is sorted by exception id, and `by_id` maps each id to its index.
void LinkTree(const std::vector<const Json*>& sent, const std::map<int64_t, int>& by_id,
              v1::Report& report) {
  for (int at = 1; at < std::ssize(sent); ++at) {
    const Json& mechanism = (*sent[at])["mechanism"];
    const std::string& source = mechanism["source"].text();
    const auto parent = by_id.find(mechanism["parent_id"].Integer().value_or(-1));
    int owner = parent != by_id.end() && parent->second < at ? parent->second : at - 1;
    // Python's SDK names the root as the parent of every cause and context. The real parent is the
    // exception with the previous id.
    const bool is_python_link = source == "__cause__" || source == "__context__";
    if (is_python_link && owner == 0) owner = at - 1;
    const bool is_link = is_python_link || source == "cause" || source == "InnerException";
    const bool is_group = (*sent[owner])["mechanism"]["is_exception_group"].is_true();
    if (absl::StrContains(source, '[') || (is_group && !is_link)) {
      report.mutable_exceptions(owner)->add_children(at);
    } else {
      LinkExceptions(report, owner, at,
                     source != "__context__" && mechanism["type"].text() != "suppressed");
    }
  }
}

// Returns each thread's index, by its id.
std::map<std::string, int> AddThreads(const Json& event, SentryStacks& stacks, v1::Report& report) {
  const std::span<const Json> threads = ValuesOf(event["threads"]);
  const bool has_crashed =
      std::ranges::any_of(threads, [](const Json& each) { return each["crashed"].is_true(); });
  std::map<std::string, int> indexes;
  for (const Json& sent : threads) {
    if (!sent.is_object()) continue;
    if (!sent["id"].is_null()) indexes[sent["id"].text()] = report.threads_size();
    v1::Thread& thread = *report.add_threads();
    thread.set_id(sent["id"].Integer().value_or(0));
    thread.set_name(sent["name"].text());
    thread.set_crashed(sent[has_crashed ? "crashed" : "current"].is_true());
    if (const auto stack = stacks.Add(sent["stacktrace"], *thread.mutable_locals()))
      thread.set_stack(*stack);
  }
  return indexes;
}

}  // namespace

std::span<const Json> ValuesOf(const Json& json) {
  return (json.is_object() ? json["values"] : json).items();
}

std::string PrintedText(const Json& value, bool is_python) {
  std::string text;
  AppendValue(value, is_python, false, text);
  return text;
}

const Json& AddExceptions(const Json& event, v1::Report& report) {
  SentryStacks stacks(event, report);
  const std::map<std::string, int> threads = AddThreads(event, stacks, report);
  const bool is_python = event["platform"].text() == "python";

  std::vector<const Json*> sent;  // The captured exception is first.
  std::map<int64_t, const Json*> numbered;
  const Json& listed = event["exception"].Or(event["sentry.interfaces.Exception"]);
  if (listed.is_object() && !listed["type"].Or(listed["value"]).is_null()) sent.push_back(&listed);
  for (const Json& value : ValuesOf(listed) | std::views::reverse) {
    if (!value.is_object()) continue;
    sent.push_back(&value);
    if (const auto id = value["mechanism"]["exception_id"].Integer()) numbered[*id] = &value;
  }
  std::map<int64_t, int> by_id;
  if (numbered.size() == sent.size()) {
    for (int at = 0; const auto& [id, value] : numbered) sent[by_id[id] = at++] = value;
  }

  for (const Json* each : sent) {
    const Json& value = *each;
    v1::Exception& exception = *report.add_exceptions();
    exception.set_type(value["type"].text());
    exception.set_module(is_python && value["module"].is_null() ? "builtins"
                                                                : value["module"].text());
    exception.set_message(value["value"].items().empty() ? value["value"].text()
                                                         : PrintedText(value["value"]));
    const auto thread = threads.find(value["thread_id"].text());
    if (const auto stack = stacks.Add(value["stacktrace"], *exception.mutable_locals())) {
      exception.set_stack(*stack);
    } else if (thread != threads.end() && report.threads(thread->second).has_stack()) {
      exception.set_stack(report.threads(thread->second).stack());
    }
  }
  if (!by_id.empty()) LinkTree(sent, by_id, report);
  for (int at = 1; by_id.empty() && at < std::ssize(sent); ++at) {
    LinkExceptions(report, at - 1, at, !is_python || RaisesFrom(*sent[at - 1]));
  }

  if (sent.empty()) report.add_exceptions()->set_stand_in(true);
  if (!sent.empty()) report.set_mechanism((*sent[0])["mechanism"]["type"].text());
  v1::Exception& root = *report.mutable_exceptions(0);
  if (root.has_stack()) return stacks.Finish(root);
  v1::Thread crashed;
  if (const auto stack = stacks.Add(event["stacktrace"], *crashed.mutable_locals())) {
    crashed.set_stack(*stack);
    crashed.set_crashed(true);
    *report.add_threads() = crashed;
  }
  for (const v1::Thread& thread : report.threads()) {
    if (thread.crashed() && thread.has_stack()) root.set_stack(thread.stack());
  }
  return stacks.Finish(root);
}

}  // namespace treefall::intake
