#include "analysis/grouping/stack_key.h"

#include <algorithm>
#include <span>
#include <tuple>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "analysis/grouping/key_parts.h"

namespace treefall {
namespace {

// A function is recursive if it occurs this often, and at least 1/kMaxCountRatio as often as any.
constexpr uint64_t kMinRepeats = 4;
constexpr uint64_t kMaxCountRatio = 16;
// At least this many frames are searched for the functions of a recursion.
constexpr uint64_t kMinCycleSearchFrames = 32;
// With one function, all failures in a helper would share an issue. With more than two, one failure
// would be split by its indirect callers.
constexpr size_t kMaxNativeFunctions = 2;
// Depth is the only sign that native code overflowed its stack.
constexpr int kMinOverflowFrames = 256;

bool IsNative(const v1::Frame& frame) { return frame.language() == "native"; }

std::string_view FileName(const v1::Frame& frame) {
  std::string_view file = frame.file();
  if (file.find("://") != file.npos) file = file.substr(0, file.find_first_of("?#"));
  return file.substr(file.find_last_of("/\\") + 1);
}

bool HasPythonText(const v1::Frame& frame) {
  if (frame.language() != "python") return false;
  const std::string_view name = FileName(frame);
  const size_t dot = name.rfind('.');
  if (dot == std::string_view::npos || frame.file().starts_with('<')) return true;
  const std::string_view extension = name.substr(dot);
  return extension == ".py" || extension == ".pyw" || extension == ".pyi";
}

std::string_view StemOf(const v1::Frame& frame) {
  const std::string_view name = FileName(frame);
  return name.substr(0, name.size() - (name.ends_with(".py") ? 3 : 0));
}

// The file name replaces an ambiguous module: every script is `__main__`, and many templates run in
// one module. The folder is left out because it changes with each deploy.
std::string_view ModuleOf(const v1::Frame& frame) {
  // After "$$", the name of a Java proxy has a hash that changes with each run.
  const std::string_view module =
      std::string_view(frame.module()).substr(0, frame.module().find("$$"));
  const bool is_template = frame.language() == "python" && !HasPythonText(frame);
  if (module.empty() || module == "__main__" || module == "__mp_main__" || is_template) {
    return StemOf(frame);
  }
  // Libraries move code among their private modules, as `pathlib` did to `pathlib._local`.
  return frame.in_app() ? module : module.substr(0, module.find("._"));
}

// From CPython 3.12 these have no frame of their own.
bool IsComprehension(std::string_view function) {
  return function == "<listcomp>" || function == "<dictcomp>" || function == "<setcomp>";
}

// The frames that load a module differ between Python versions, and say nothing about a failure.
bool IsLoader(const v1::Frame& frame) {
  return frame.module() == "runpy" || StemOf(frame) == "runpy" ||
         frame.file() == "<frozen runpy>" || frame.file().starts_with("<frozen importlib");
}

// A method such as a dataclass's `__init__` has no source, and its lines vary by Python version.
bool IsGeneratedMethod(const v1::Frame& frame) {
  return frame.file().starts_with('<') && frame.function().starts_with("__") &&
         frame.source().empty();
}

const StatementIndex* IndexOf(const v1::Frame& frame, StatementsOf statements) {
  const bool is_other = frame.source_state() == v1::SOURCE_STATE_CHANGED ||
                        frame.source_state() == v1::SOURCE_STATE_MISMATCHED;
  if (!frame.has_line() || frame.source().empty() || is_other || IsNative(frame)) return nullptr;
  return statements(frame.source());
}

SecondaryIssueKey::SourceLevel SourceLevelOf(const v1::Frame& frame) {
  // A printed frame of code from `eval` has neither a source nor a module.
  if (frame.source().empty() && frame.module().empty())
    return SecondaryIssueKey::SourceLevel::kPrinted;
  if (frame.source_state() != v1::SOURCE_STATE_EXCERPT)
    return SecondaryIssueKey::SourceLevel::kWhole;
  return frame.module().empty() ? SecondaryIssueKey::SourceLevel::kPrinted
                                : SecondaryIssueKey::SourceLevel::kExcerpt;
}

// In other languages the method name is a better key than the line, which shifts with each release.
bool NeedsLine(const v1::Frame& frame) {
  return frame.function().empty() || frame.language() == "python" ||
         frame.language() == "javascript" || frame.language() == "node";
}

uint64_t HashOf(const KeyFrame& key_frame) {
  KeyHash hash;
  hash.Add(key_frame.module).Add(key_frame.class_name).Add(key_frame.function);
  if (key_frame.statement) hash.Add("tokens").Add(key_frame.statement->hash);
  if (key_frame.line) hash.Add("line").Add(*key_frame.line);
  if (key_frame.address) hash.Add("address").Add(*key_frame.address);
  return hash.value();
}

StackKey KeyOf(std::vector<KeyFrame> key_frames, bool whole_stack) {
  KeyHash hash;
  for (const KeyFrame& key_frame : key_frames) hash.Add(HashOf(key_frame));
  return {hash.value(), std::move(key_frames), whole_stack};
}

class StackReader {
 public:
  StackReader(const v1::Stack& stack, bool is_stalled, KeyDetail key_detail,
              StatementsOf statements)
      : statements_(statements),
        is_stalled_(is_stalled),
        is_as_printed_(key_detail == KeyDetail::kAsPrinted) {
    calls_.reserve(stack.frames_size());
    for (const v1::Frame& frame : stack.frames()) {
      if (IsComprehension(frame.function()) && !calls_.empty() &&
          calls_.back().frame->file() == frame.file()) {
        calls_.back().frame = &frame;
      } else {
        calls_.push_back({&frame, frame.function()});
      }
    }
  }

  StackKey Key() const {
    if (calls_.empty()) return {};
    if (std::optional<StackKey> in_app = InAppKey(calls_.size())) return *std::move(in_app);
    std::vector<KeyFrame> key_frames = AcyclicPath(calls_.size());
    key_frames.back().statement = StatementOf(calls_.size() - 1);
    return KeyOf(std::move(key_frames), true);
  }

  StackKey OverflowKey() const {
    std::vector<uint64_t> labels;
    absl::flat_hash_map<uint64_t, uint64_t> counts;
    uint64_t max_count = 0;
    for (size_t at = 0; at < calls_.size(); ++at) {
      labels.push_back(HashOf(FunctionOf(at)));
      max_count = std::max(max_count, counts[labels.back()] += Occurrences(at));
    }
    std::vector<size_t> in_app;
    std::vector<size_t> others;
    for (size_t at = 0; at < calls_.size(); ++at) {
      if (counts[labels[at]] < std::max(kMinRepeats, max_count / kMaxCountRatio)) continue;
      (calls_[at].frame->in_app() ? in_app : others).push_back(at);
    }
    if (!in_app.empty()) return KeyOf(Cycle(in_app, labels), false);
    if (others.empty()) return Key();

    // A library recursed. The innermost frames may still be a callback into the application.
    const std::vector<KeyFrame> cycle = Cycle(others, labels);
    absl::flat_hash_set<uint64_t> in_cycle;
    for (const KeyFrame& key_frame : cycle) in_cycle.insert(HashOf(key_frame));
    size_t entry = 0;
    while (!in_cycle.contains(labels[entry])) ++entry;
    // Skip any earlier call into the same library, which is not part of the recursion.
    if (std::optional<StackKey> caller = InAppKey(std::max(entry, others[others.size() / 2]))) {
      return *std::move(caller);
    }
    std::vector<KeyFrame> key_frames = AcyclicPath(entry);
    key_frames.insert(key_frames.end(), cycle.begin(), cycle.end());
    return KeyOf(std::move(key_frames), true);
  }

 private:
  // A frame, merged with the frames of any comprehensions that it runs.
  struct Call {
    const v1::Frame* frame;
    std::string_view function;
  };

  uint64_t Occurrences(size_t at) const { return uint64_t{1} + calls_[at].frame->repeats(); }

  std::optional<Statement> StatementOf(size_t at) const {
    const v1::Frame& frame = *calls_[at].frame;
    const StatementIndex* index = IndexOf(frame, statements_);
    if (index == nullptr) return std::nullopt;
    if (!HasPythonText(frame) || is_as_printed_ ||
        SourceLevelOf(frame) == SecondaryIssueKey::SourceLevel::kPrinted)
      return index->LineAt(frame.line());
    if (SourceLevelOf(frame) == SecondaryIssueKey::SourceLevel::kExcerpt)
      return index->LinesFrom(frame.line());
    const std::string_view callee = at + 1 < calls_.size() ? calls_[at + 1].function : "";
    return callee == "__exit__" || callee == "__aexit__" ? index->WithAt(frame.line())
                                                         : index->StatementAt(frame.line());
  }

  // Only CPython 3.11 and later have qualified names, so the class comes from the source.
  KeyFrame FunctionOf(size_t at) const {
    if (IsNative(*calls_[at].frame)) return NativeFunctionOf(*calls_[at].frame);
    KeyFrame key_frame;
    key_frame.module = (is_as_printed_ ? StemOf : ModuleOf)(*calls_[at].frame);
    key_frame.function = calls_[at].function;
    const auto statement = calls_[at].frame->in_app() ? StatementOf(at) : std::nullopt;
    if (statement && statement->class_name != key_frame.function) {
      key_frame.class_name = statement->class_name;
    }
    return key_frame;
  }

  // The key of the innermost in-app statement among the first `end` calls.
  std::optional<StackKey> InAppKey(size_t end) const {
    for (size_t at = end; at-- > 0;) {
      const v1::Frame& frame = *calls_[at].frame;
      if (!frame.in_app() || IsGeneratedMethod(frame)) continue;
      if (IsNative(frame)) return NativeKey(at);
      KeyFrame key_frame = FunctionOf(at);
      if (is_stalled_) return KeyOf({key_frame}, false);
      key_frame.statement = StatementOf(at);
      if (!key_frame.statement && frame.has_line() && NeedsLine(frame))
        key_frame.line = frame.line();
      return KeyOf({key_frame}, false);
    }
    return std::nullopt;
  }

  // A function name is stable across builds, so the binary's name is used only without one.
  KeyFrame NativeFunctionOf(const v1::Frame& frame) const {
    if (!frame.function().empty()) return {.function = frame.function()};
    KeyFrame key_frame{.module = frame.module()};
    if (frame.in_app() && !is_stalled_) key_frame.address = frame.address();
    return key_frame;
  }

  // The key of the innermost in-app native functions, from the call at `innermost` outward.
  StackKey NativeKey(size_t innermost) const {
    std::vector<KeyFrame> key_frames;
    for (size_t at = innermost + 1; at-- > 0 && key_frames.size() < kMaxNativeFunctions;) {
      const v1::Frame& frame = *calls_[at].frame;
      if (!IsNative(frame)) break;
      const KeyFrame key_frame = NativeFunctionOf(frame);
      // An unnamed caller is skipped, since its address would tie the key to one build.
      if (!frame.in_app() ||
          (!key_frames.empty() &&
           (key_frame.function.empty() || key_frame.function == key_frames.front().function))) {
        continue;
      }
      key_frames.insert(key_frames.begin(), key_frame);
    }
    // Every program has a `main`, so add the module to tell them apart.
    if (key_frames.back().function == "main")
      key_frames.back().module = calls_[innermost].frame->module();
    return KeyOf(std::move(key_frames), false);
  }

  // The functions of the first `end` calls, with cycles removed.
  std::vector<KeyFrame> AcyclicPath(size_t end) const {
    std::vector<KeyFrame> key_frames;
    std::vector<uint64_t> labels;
    absl::flat_hash_set<uint64_t> on_path;
    for (size_t at = 0; at < end; ++at) {
      if (at + 1 < calls_.size() && IsLoader(*calls_[at].frame)) continue;
      const KeyFrame key_frame = FunctionOf(at);
      const uint64_t label = HashOf(key_frame);
      if (on_path.insert(label).second) {
        key_frames.push_back(key_frame);
        labels.push_back(label);
      }
      for (; labels.back() != label; labels.pop_back(), key_frames.pop_back()) {
        on_path.erase(labels.back());
      }
    }
    return key_frames;
  }

  // The functions of the innermost recursion, sorted by name. The search stops once each function
  // in `recurring` has occurred kMinRepeats times, which excludes a caller's own recursion.
  std::vector<KeyFrame> Cycle(std::span<const size_t> recurring,
                              std::span<const uint64_t> labels) const {
    std::vector<KeyFrame> key_frames;
    absl::flat_hash_map<uint64_t, uint64_t> repeats;
    size_t complete = 0;
    uint64_t searched = 0;
    for (size_t left = recurring.size(); left > 0;) {
      const size_t at = recurring[--left];
      uint64_t& count = repeats[labels[at]];
      if (count == 0) key_frames.push_back(FunctionOf(at));
      if (count < kMinRepeats && count + Occurrences(at) >= kMinRepeats) ++complete;
      count += Occurrences(at);
      searched += Occurrences(at);
      if (complete == key_frames.size() && searched >= kMinCycleSearchFrames) break;
    }
    std::ranges::sort(key_frames, {}, [](const KeyFrame& key_frame) {
      return std::tuple(key_frame.module, key_frame.class_name, key_frame.function);
    });
    return key_frames;
  }

  StatementsOf statements_;
  const bool is_stalled_;
  const bool is_as_printed_;
  std::vector<Call> calls_;
};

}  // namespace

StackKey KeyOfStack(const v1::Stack& stack, StackEnd ending, KeyDetail key_detail,
                    StatementsOf statements) {
  const StackReader reader(stack, ending == StackEnd::kStalled, key_detail, statements);
  return ending == StackEnd::kOverflowed ? reader.OverflowKey() : reader.Key();
}

SecondaryIssueKey SecondaryKeyAt(const v1::Frame& site, StatementsOf statements) {
  SecondaryIssueKey key{.source_level = SourceLevelOf(site)};
  const StatementIndex* index = IndexOf(site, statements);
  if (index != nullptr && key.source_level != SecondaryIssueKey::SourceLevel::kPrinted) {
    key.detail = KeyHash()
                     .Add(ModuleOf(site))
                     .Add(index->LinesFrom(site.line()).value_or(Statement()).hash)
                     .value();
  }
  return key;
}

StackEnd StackEndOf(const v1::Exception& leaf, const v1::Stack& stack) {
  const bool is_signal = leaf.stand_in() && leaf.type().starts_with("SIG");
  if (leaf.stand_in() && !is_signal) return StackEnd::kStalled;
  const bool overflowed =
      is_signal ? leaf.type() == "SIGSEGV" && stack.frames_size() >= kMinOverflowFrames
                : leaf.type() == "RecursionError";
  return overflowed ? StackEnd::kOverflowed : StackEnd::kRaised;
}

const v1::Frame* RaisingFrame(const v1::Stack& stack) {
  const auto& frames = stack.frames();
  if (frames.empty()) return nullptr;
  const auto in_app = std::find_if(frames.rbegin(), frames.rend(),
                                   [](const v1::Frame& frame) { return frame.in_app(); });
  return in_app != frames.rend() ? &*in_app : &*frames.rbegin();
}

}  // namespace treefall
