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

// A function recurs if it stands this often, and at least 1/kRarest as often as any other.
constexpr uint64_t kTurns = 4;
constexpr uint64_t kRarest = 16;
// The fewest frames in which a recursion's functions are looked for.
constexpr uint64_t kLeastStretch = 32;
// One would join all that fail in a helper, and more would part a failure by its callers' callers.
constexpr size_t kNativeFunctions = 2;
// Nothing says that machine code overflowed its stack, but its depth.
constexpr int kOverflowFrames = 256;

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

// A file's name stands in for a module that does not tell it apart: every script is `__main__`, and
// many templates run in one module. Its folder changes with each deploy.
std::string_view ModuleOf(const v1::Frame& frame) {
  // Java's proxies have a new hash after that in each run.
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

// How a module comes to run differs among versions of Python, and says nothing of a failure.
bool IsLoader(const v1::Frame& frame) {
  return frame.module() == "runpy" || StemOf(frame) == "runpy" ||
         frame.file() == "<frozen runpy>" || frame.file().starts_with("<frozen importlib");
}

// Such as a dataclass's `__init__`: it has no source, and its lines differ among versions of
// Python.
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

Kin::Sight SightOf(const v1::Frame& frame) {
  // As code from `eval` is printed.
  if (frame.source().empty() && frame.module().empty()) return Kin::Sight::kPrinted;
  if (frame.source_state() != v1::SOURCE_STATE_EXCERPT) return Kin::Sight::kWhole;
  return frame.module().empty() ? Kin::Sight::kPrinted : Kin::Sight::kExcerpt;
}

// Elsewhere a method's name says more than a line, which each release shifts.
bool NeedsLine(const v1::Frame& frame) {
  return frame.function().empty() || frame.language() == "python" ||
         frame.language() == "javascript" || frame.language() == "node";
}

uint64_t HashOf(const KeyPlace& place) {
  KeyHash hash;
  hash.Add(place.module).Add(place.class_name).Add(place.function);
  if (place.statement) hash.Add("tokens").Add(place.statement->hash);
  if (place.line) hash.Add("line").Add(*place.line);
  if (place.address) hash.Add("address").Add(*place.address);
  return hash.value();
}

StackKey KeyOf(std::vector<KeyPlace> places, bool whole_stack) {
  KeyHash hash;
  for (const KeyPlace& place : places) hash.Add(HashOf(place));
  return {hash.value(), std::move(places), whole_stack};
}

class StackReader {
 public:
  StackReader(const v1::Stack& stack, bool is_stalled, Reading reading, StatementsOf statements)
      : statements_(statements),
        is_stalled_(is_stalled),
        is_as_printed_(reading == Reading::kAsPrinted) {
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
    if (std::optional<StackKey> own = OwnKey(calls_.size())) return *std::move(own);
    std::vector<KeyPlace> places = Route(calls_.size());
    places.back().statement = StatementOf(calls_.size() - 1);
    return KeyOf(std::move(places), true);
  }

  StackKey OverflowKey() const {
    std::vector<uint64_t> labels;
    absl::flat_hash_map<uint64_t, uint64_t> counts;
    uint64_t most = 0;
    for (size_t at = 0; at < calls_.size(); ++at) {
      labels.push_back(HashOf(FunctionOf(at)));
      most = std::max(most, counts[labels.back()] += Times(at));
    }
    std::vector<size_t> own;
    std::vector<size_t> others;
    for (size_t at = 0; at < calls_.size(); ++at) {
      if (counts[labels[at]] < std::max(kTurns, most / kRarest)) continue;
      (calls_[at].frame->in_app() ? own : others).push_back(at);
    }
    if (!own.empty()) return KeyOf(Cycle(own, labels), false);
    if (others.empty()) return Key();

    // A library recursed, and may have called back into the application at the very end.
    const std::vector<KeyPlace> cycle = Cycle(others, labels);
    absl::flat_hash_set<uint64_t> in_cycle;
    for (const KeyPlace& place : cycle) in_cycle.insert(HashOf(place));
    size_t entry = 0;
    while (!in_cycle.contains(labels[entry])) ++entry;
    // An earlier use of the same library is no part of the recursion.
    if (std::optional<StackKey> caller = OwnKey(std::max(entry, others[others.size() / 2]))) {
      return *std::move(caller);
    }
    std::vector<KeyPlace> places = Route(entry);
    places.insert(places.end(), cycle.begin(), cycle.end());
    return KeyOf(std::move(places), true);
  }

 private:
  // A frame, with any comprehensions that it runs.
  struct Call {
    const v1::Frame* frame;
    std::string_view function;
  };

  uint64_t Times(size_t at) const { return uint64_t{1} + calls_[at].frame->repeats(); }

  std::optional<Statement> StatementOf(size_t at) const {
    const v1::Frame& frame = *calls_[at].frame;
    const StatementIndex* index = IndexOf(frame, statements_);
    if (index == nullptr) return std::nullopt;
    if (!HasPythonText(frame) || is_as_printed_ || SightOf(frame) == Kin::Sight::kPrinted)
      return index->LineAt(frame.line());
    if (SightOf(frame) == Kin::Sight::kExcerpt) return index->LinesFrom(frame.line());
    const std::string_view callee = at + 1 < calls_.size() ? calls_[at + 1].function : "";
    return callee == "__exit__" || callee == "__aexit__" ? index->WithAt(frame.line())
                                                         : index->StatementAt(frame.line());
  }

  // Only CPython 3.11 and later have qualified names, so the class comes from the source.
  KeyPlace FunctionOf(size_t at) const {
    if (IsNative(*calls_[at].frame)) return NativeFunctionOf(*calls_[at].frame);
    KeyPlace place;
    place.module = (is_as_printed_ ? StemOf : ModuleOf)(*calls_[at].frame);
    place.function = calls_[at].function;
    const auto statement = calls_[at].frame->in_app() ? StatementOf(at) : std::nullopt;
    if (statement && statement->class_name != place.function) {
      place.class_name = statement->class_name;
    }
    return place;
  }

  // The application's innermost statement among the first `end` calls.
  std::optional<StackKey> OwnKey(size_t end) const {
    for (size_t at = end; at-- > 0;) {
      const v1::Frame& frame = *calls_[at].frame;
      if (!frame.in_app() || IsGeneratedMethod(frame)) continue;
      if (IsNative(frame)) return NativeKey(at);
      KeyPlace place = FunctionOf(at);
      if (is_stalled_) return KeyOf({place}, false);
      place.statement = StatementOf(at);
      if (!place.statement && frame.has_line() && NeedsLine(frame)) place.line = frame.line();
      return KeyOf({place}, false);
    }
    return std::nullopt;
  }

  // A name holds across builds, whatever their files are called.
  KeyPlace NativeFunctionOf(const v1::Frame& frame) const {
    if (!frame.function().empty()) return {.function = frame.function()};
    KeyPlace place{.module = frame.module()};
    if (frame.in_app() && !is_stalled_) place.address = frame.address();
    return place;
  }

  // The application's innermost functions of machine code, from the call at `innermost` outward.
  StackKey NativeKey(size_t innermost) const {
    std::vector<KeyPlace> places;
    for (size_t at = innermost + 1; at-- > 0 && places.size() < kNativeFunctions;) {
      const v1::Frame& frame = *calls_[at].frame;
      if (!IsNative(frame)) break;
      const KeyPlace place = NativeFunctionOf(frame);
      // A caller with no name would only tie the key to one build.
      if (!frame.in_app() || (!places.empty() && (place.function.empty() ||
                                                  place.function == places.front().function))) {
        continue;
      }
      places.insert(places.begin(), place);
    }
    // Every program has one.
    if (places.back().function == "main") places.back().module = calls_[innermost].frame->module();
    return KeyOf(std::move(places), false);
  }

  // The functions of the first `end` calls, less each detour that comes back to one of them.
  std::vector<KeyPlace> Route(size_t end) const {
    std::vector<KeyPlace> places;
    std::vector<uint64_t> labels;
    absl::flat_hash_set<uint64_t> on_route;
    for (size_t at = 0; at < end; ++at) {
      if (at + 1 < calls_.size() && IsLoader(*calls_[at].frame)) continue;
      const KeyPlace place = FunctionOf(at);
      const uint64_t label = HashOf(place);
      if (on_route.insert(label).second) {
        places.push_back(place);
        labels.push_back(label);
      }
      for (; labels.back() != label; labels.pop_back(), places.pop_back()) {
        on_route.erase(labels.back());
      }
    }
    return places;
  }

  // The functions of the innermost stretch of `recurring` in which each takes kTurns turns, by
  // name. That leaves out a caller's own recursion.
  std::vector<KeyPlace> Cycle(std::span<const size_t> recurring,
                              std::span<const uint64_t> labels) const {
    std::vector<KeyPlace> places;
    absl::flat_hash_map<uint64_t, uint64_t> turns;
    size_t complete = 0;
    uint64_t stretch = 0;
    for (size_t left = recurring.size(); left > 0;) {
      const size_t at = recurring[--left];
      uint64_t& count = turns[labels[at]];
      if (count == 0) places.push_back(FunctionOf(at));
      if (count < kTurns && count + Times(at) >= kTurns) ++complete;
      count += Times(at);
      stretch += Times(at);
      if (complete == places.size() && stretch >= kLeastStretch) break;
    }
    std::ranges::sort(places, {}, [](const KeyPlace& place) {
      return std::tuple(place.module, place.class_name, place.function);
    });
    return places;
  }

  StatementsOf statements_;
  const bool is_stalled_;
  const bool is_as_printed_;
  std::vector<Call> calls_;
};

}  // namespace

StackKey KeyOfStack(const v1::Stack& stack, Ending ending, Reading reading,
                    StatementsOf statements) {
  const StackReader reader(stack, ending == Ending::kStalled, reading, statements);
  return ending == Ending::kOverflowed ? reader.OverflowKey() : reader.Key();
}

Kin KinAt(const v1::Frame& site, StatementsOf statements) {
  Kin kin{.sight = SightOf(site)};
  const StatementIndex* index = IndexOf(site, statements);
  if (index != nullptr && kin.sight != Kin::Sight::kPrinted) {
    kin.detail = KeyHash()
                     .Add(ModuleOf(site))
                     .Add(index->LinesFrom(site.line()).value_or(Statement()).hash)
                     .value();
  }
  return kin;
}

Ending EndingOf(const v1::Exception& leaf, const v1::Stack& stack) {
  const bool is_signal = leaf.stand_in() && leaf.type().starts_with("SIG");
  if (leaf.stand_in() && !is_signal) return Ending::kStalled;
  const bool overflowed = is_signal
                              ? leaf.type() == "SIGSEGV" && stack.frames_size() >= kOverflowFrames
                              : leaf.type() == "RecursionError";
  return overflowed ? Ending::kOverflowed : Ending::kRaised;
}

const v1::Frame* RaisingFrame(const v1::Stack& stack) {
  const auto& frames = stack.frames();
  if (frames.empty()) return nullptr;
  const auto own = std::find_if(frames.rbegin(), frames.rend(),
                                [](const v1::Frame& frame) { return frame.in_app(); });
  return own != frames.rend() ? &*own : &*frames.rbegin();
}

}  // namespace treefall
