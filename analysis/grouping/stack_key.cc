#include "analysis/grouping/stack_key.h"

#include <algorithm>
#include <span>
#include <tuple>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_join.h"
#include "analysis/grouping/helper_names.h"
#include "analysis/grouping/helpers.h"
#include "analysis/grouping/key_inputs.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/stable_names.h"

namespace treefall {
namespace {

// A function is recursive if it occurs this often, and at least 1/kMaxCountRatio as often as any.
constexpr uint64_t kMinRepeats = 4;
constexpr uint64_t kMaxCountRatio = 16;
// At least this many frames are searched for the functions of a recursion.
constexpr uint64_t kMinCycleSearchFrames = 32;
// Depth is the only sign that native code overflowed its stack.
constexpr int kMinOverflowFrames = 256;

// From CPython 3.12 these have no frame of their own.
bool IsComprehension(std::string_view function) {
  return function == "<listcomp>" || function == "<dictcomp>" || function == "<setcomp>";
}

// The frames that load a module differ between Python versions, and say nothing about a failure.
bool IsLoader(const v1::Frame& frame) {
  return frame.module() == "runpy" || FileNameOf(frame) == "runpy.py" ||
         frame.file() == "<frozen runpy>" || frame.file().starts_with("<frozen importlib");
}

// A method such as a dataclass's `__init__` has no source, and its lines vary by Python version.
bool IsGeneratedMethod(const v1::Frame& frame) {
  return frame.file().starts_with('<') && frame.function().starts_with("__") &&
         frame.source().empty();
}

// A signal, a sanitizer's finding or a Rust panic.
bool IsCrash(const v1::Exception& exception) {
  const std::string& type = exception.type();
  return exception.stand_in() && exception.message() != kKilledFromOutside &&
         (type.starts_with("SIG") || type.ends_with("Sanitizer") || type == "panic");
}

class StackReader {
 public:
  StackReader(const v1::Stack& stack, const v1::Exception& exception, KeyOptions options,
              KeySources& sources)
      : exception_(exception), options_(options), sources_(sources), reader_(options, sources) {
    for (const v1::Frame& frame : stack.frames()) {
      if (reader_.IsIgnored(frame)) continue;
      if (IsComprehension(frame.function()) && !frames_.empty() &&
          frames_.back()->file() == frame.file()) {
        if (names_.back().empty()) names_.back() = frames_.back()->function();
        frames_.back() = &frame;
      } else {
        frames_.push_back(&frame);
        names_.emplace_back();
      }
    }
  }

  StackKey Key() const {
    StackKey key = Overflowed() ? OverflowKey() : PlainKey();
    if (key.site == nullptr && !frames_.empty()) {
      const std::vector<size_t> in_app = InApp(frames_.size());
      key.site = frames_[in_app.empty() ? frames_.size() - 1 : in_app.back()];
    }
    key.needs_message |= IsMessage(exception_);
    KeyHash hash;
    for (const KeyFrame& key_frame : key.key_frames) hash.Add(key_frame.Hash());
    key.hash = hash.value();
    return key;
  }

 private:
  // The stack of an overflow ends at an arbitrary frame, so the key uses the recursion's cycle.
  bool Overflowed() const {
    const std::string& type = exception_.type();
    if (exception_.stand_in()) return type == "SIGSEGV" && frames_.size() >= kMinOverflowFrames;
    return type == "RecursionError" || (!options_.is_version_1 && type == "StackOverflowError");
  }

  // The stack of a hang or a kill was sampled at an arbitrary statement, so the key has the
  // function.
  bool IsSampled() const {
    return exception_.stand_in() && !IsCrash(exception_) &&
           (options_.is_version_1 || !IsMessage(exception_));
  }

  uint64_t Occurrences(size_t at) const { return uint64_t{1} + frames_[at]->repeats(); }

  KeyFrame FunctionOf(size_t at) const {
    const v1::Frame& frame = *frames_[at];
    KeyFrame key_frame = reader_.FunctionOf(frame, names_[at]);
    if (IsNative(frame) && frame.function().empty() && reader_.IsInApp(frame) && !IsSampled())
      key_frame.address = frame.address();
    return key_frame;
  }

  std::string_view CalleeOf(size_t at) const {
    if (at + 1 == frames_.size()) return "";
    return names_[at + 1].empty() ? std::string_view(frames_[at + 1]->function()) : names_[at + 1];
  }

  // The indexes of the application's frames among the first `end`.
  std::vector<size_t> InApp(size_t end) const {
    std::vector<size_t> in_app;
    for (size_t at = 0; at < end; ++at) {
      if (reader_.IsInApp(*frames_[at]) && !IsGeneratedMethod(*frames_[at])) in_app.push_back(at);
    }
    return in_app;
  }

  StackKey PlainKey() const {
    if (frames_.empty()) return {.needs_message = true};
    if (std::optional<StackKey> in_app = InAppKey(frames_.size())) return *std::move(in_app);
    StackKey key{.key_frames = AcyclicPath(frames_.size()), .whole_stack = true};
    reader_.AddStatement(*frames_.back(), "", key.key_frames.back());
    key.needs_message = !key.key_frames.back().statement || IsCrash(exception_);
    return key;
  }

  // The key of the application's statement that is at fault among the first `end` frames.
  std::optional<StackKey> InAppKey(size_t end) const {
    const std::vector<size_t> in_app = InApp(end);
    if (in_app.empty()) return std::nullopt;
    if (options_.is_version_1) return Version1Key(in_app.back());
    const Fault fault = end == frames_.size() ? FindFault(frames_, in_app, exception_, sources_)
                                              : Fault{in_app.back()};
    const v1::Frame& frame = *frames_[fault.frame];
    StackKey key{.key_frames = {FunctionOf(fault.frame)}, .site = &frame};
    for (const size_t at : in_app) {
      if (at > fault.frame) key.helpers.push_back(frames_[at]);
    }
    // Every program has a `main`, so add the binary to tell them apart.
    if (IsNative(frame) && frame.function() == "main") key.key_frames[0].module = frame.module();
    if (IsSampled()) return key;

    AddPlace(fault, key);
    key.needs_transaction =
        !HasSource(frame) && !key.is_by_position && IsHandler(fault.frame, in_app);
    return key;
  }

  // Whether the frame is a lambda or a closure that was registered earlier, and is now being called
  // by some other function. Route handlers are often written so, many in one function.
  bool IsHandler(size_t at, std::span<const size_t> in_app) const {
    const v1::Frame& frame = *frames_[at];
    if (!IsAnonymousFunction(frame.language(), frame.module(), frame.function())) return false;
    std::string parent = ShortFunctionName(frame);
    // An anonymous class does not say which method it is in.
    if (parent == frame.function()) return at == in_app.front();
    if (parent.starts_with("lambda$")) parent.erase(0, parent.find('$') + 1);
    parent = parent.substr(0, parent.find('$'));
    return std::ranges::none_of(in_app, [&](size_t outer) {
      return outer < at && ShortFunctionName(*frames_[outer]) == parent;
    });
  }

  // Adds the statement, or whatever can stand for it.
  void AddPlace(const Fault& fault, StackKey& key) const {
    const v1::Frame& frame = *frames_[fault.frame];
    KeyFrame& key_frame = key.key_frames[0];
    if (IsCrash(exception_) && !exception_.message().empty() && key.helpers.empty()) {
      key.needs_message = true;
      // The text of the frame's own assertion is known without its source, and survives any build.
      if (CalleeOf(fault.frame).ends_with("__assert_fail")) return key_frame.address.reset();
    }
    if (reader_.IsMinified(frame)) {
      key_frame = {.module = key_frame.module, .line = frame.line(), .column = frame.column()};
      key.is_by_position = key.needs_message = true;
      return;
    }
    reader_.AddStatement(frame, CalleeOf(fault.frame), key_frame);
    // Go's errors have the stack of the place that reported them, which many may share.
    key.needs_message |= frame.language() == "go";
    if (key_frame.statement) return;

    // A line number shifts with each release, so it is the last resort.
    key.is_by_position = IsJavaScript(frame.language());
    if (key.is_by_position || frame.language() == "python" || frame.function().empty()) {
      if (frame.has_line() && !IsNative(frame)) key_frame.line = frame.line();
    } else if (IsCrash(exception_)) {
      return;
    } else if (fault.raised || IsNative(frame) || frame.language() == "go") {
      key.needs_message = true;
    } else {
      key_frame.callee = ShortFunctionName(*frames_[fault.frame + 1]);
      key.needs_class_name = true;
    }
  }

  // Version 1 used the innermost statement, or the two innermost native functions.
  StackKey Version1Key(size_t innermost) const {
    const v1::Frame& site = *frames_[innermost];
    StackKey key{.key_frames = {FunctionOf(innermost)}};
    KeyFrame& last = key.key_frames[0];
    if (!IsNative(site)) {
      if (IsSampled()) return key;
      reader_.AddStatement(site, CalleeOf(innermost), last);
      const bool needs_line =
          site.language() == "python" || IsJavaScript(site.language()) || last.function.empty();
      if (!last.statement && site.has_line() && needs_line) last.line = site.line();
      return key;
    }
    if (last.function == "main") last.module = site.module();
    for (size_t at = innermost; at-- > 0;) {
      if (!IsNative(*frames_[at])) break;
      const std::string& function = frames_[at]->function();
      if (!reader_.IsInApp(*frames_[at]) || function.empty() || function == site.function())
        continue;
      key.key_frames.insert(key.key_frames.begin(), FunctionOf(at));
      break;
    }
    return key;
  }

  StackKey OverflowKey() const {
    std::vector<uint64_t> labels;
    absl::flat_hash_map<uint64_t, uint64_t> counts;
    uint64_t max_count = 0;
    for (size_t at = 0; at < frames_.size(); ++at) {
      labels.push_back(FunctionOf(at).Hash());
      max_count = std::max(max_count, counts[labels.back()] += Occurrences(at));
    }
    std::vector<size_t> in_app;
    std::vector<size_t> others;
    for (size_t at = 0; at < frames_.size(); ++at) {
      if (counts[labels[at]] < std::max(kMinRepeats, max_count / kMaxCountRatio)) continue;
      (reader_.IsInApp(*frames_[at]) ? in_app : others).push_back(at);
    }
    if (!in_app.empty()) return {.key_frames = Cycle(in_app, labels)};
    if (others.empty()) return PlainKey();

    // A library recursed. The innermost frames may still be a callback into the application.
    const std::vector<KeyFrame> cycle = Cycle(others, labels);
    absl::flat_hash_set<uint64_t> in_cycle;
    for (const KeyFrame& key_frame : cycle) in_cycle.insert(key_frame.Hash());
    size_t entry = 0;
    while (!in_cycle.contains(labels[entry])) ++entry;
    // Skip any earlier call into the same library, which is not part of the recursion.
    if (std::optional<StackKey> caller = InAppKey(std::max(entry, others[others.size() / 2]))) {
      return *std::move(caller);
    }
    std::vector<KeyFrame> key_frames = AcyclicPath(entry);
    key_frames.insert(key_frames.end(), cycle.begin(), cycle.end());
    return {.key_frames = std::move(key_frames), .whole_stack = true};
  }

  // The functions of the first `end` frames, with cycles removed.
  std::vector<KeyFrame> AcyclicPath(size_t end) const {
    std::vector<KeyFrame> key_frames;
    std::vector<uint64_t> labels;
    absl::flat_hash_set<uint64_t> on_path;
    for (size_t at = 0; at < end; ++at) {
      if (at + 1 < frames_.size() && IsLoader(*frames_[at])) continue;
      KeyFrame key_frame = FunctionOf(at);
      const uint64_t label = key_frame.Hash();
      if (on_path.insert(label).second) {
        key_frames.push_back(std::move(key_frame));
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
      return std::tie(key_frame.module, key_frame.class_name, key_frame.function);
    });
    return key_frames;
  }

  const v1::Exception& exception_;
  const KeyOptions options_;
  KeySources& sources_;
  const FrameReader reader_;
  // A comprehension's frame replaces that of its function, whose name is then in `names_`.
  std::vector<const v1::Frame*> frames_;
  std::vector<std::string_view> names_;
};

}  // namespace

StackKey KeyOfStack(const v1::Stack& stack, const v1::Exception& exception, KeyOptions options,
                    KeySources& sources) {
  return StackReader(stack, exception, options, sources).Key();
}

std::string_view TypeForStack(const v1::Exception& exception, const v1::Stack& stack) {
  const std::string& type = exception.type();
  if (type.starts_with("runtime.")) return "runtime.";
  const bool may_be_created_here = !stack.frames().empty() && !type.empty() &&
                                   stack.frames().rbegin()->module().ends_with("." + type);
  return exception.stand_in() || may_be_created_here || type == "RecursionError" ||
                 type == "StackOverflowError"
             ? std::string_view(type)
             : "";
}

std::string CallersOf(const v1::Stack& stack, const v1::Frame* site, uint32_t depth,
                      KeySources& sources) {
  const FrameReader reader({}, sources);
  const auto name_of = [&](const v1::Frame& frame) {
    const KeyFrame key_frame = reader.FunctionOf(frame, "");
    const std::string function = DottedKeyText(key_frame.class_name, key_frame.function);
    return function.empty() ? KeyText(key_frame.module) : DottedKeyText(key_frame.module, function);
  };
  const auto& frames = stack.frames();
  const auto end =
      std::ranges::find_if(frames, [&](const v1::Frame& each) { return &each == site; });
  if (end == frames.end()) return "";
  const bool has_own = std::any_of(frames.begin(), end, [](auto& each) { return each.in_app(); });
  // A function that occurs twice counts once, so that the depth of a recursion does not matter.
  std::vector<std::string> names = {name_of(*site)};
  for (auto at = end; at != frames.begin() && names.size() <= depth;) {
    const v1::Frame& frame = *--at;
    if ((has_own && !frame.in_app()) || reader.IsIgnored(frame) ||
        IsComprehension(frame.function()))
      continue;
    std::string name = name_of(frame);
    if (std::ranges::count(names, name) == 0) names.push_back(std::move(name));
  }
  return absl::StrJoin(names.rbegin(), names.rend() - 1, " > ");
}

const v1::Frame* RaisingFrame(const v1::Stack& stack) {
  const auto& frames = stack.frames();
  if (frames.empty()) return nullptr;
  const auto in_app = std::find_if(frames.rbegin(), frames.rend(),
                                   [](const v1::Frame& frame) { return frame.in_app(); });
  return in_app != frames.rend() ? &*in_app : &*frames.rbegin();
}

}  // namespace treefall
