#include "agent/inspect/cause.h"

#include <re2/re2.h>

#include <algorithm>
#include <map>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "agent/crash/last_words.h"
#include "agent/inspect/cxx_exception.h"
#include "analysis/symbols/names.h"

namespace treefall::inspect {
namespace {

// A runtime's way from the application to abort() or to its report has at most this many frames.
constexpr size_t kMaxRuntimeFrames = 40;
constexpr size_t kMaxCauseBytes = 4096;

// Returns the first group of the first match, or "".
std::string Capture(const std::string& text, const RE2& pattern) {
  std::string found;
  RE2::PartialMatch(text, pattern, &found);
  return found;
}

class CauseReader {
 public:
  CauseReader(ThreadSnapshot& thread, Target& target, Modules& modules)
      : frames_(thread.native),
        thread_pointer_(thread.state.registers ? thread.state.registers->thread_pointer : 0),
        memory_(target.memory),
        modules_(modules) {
    ReadNames();
    ReadLastWords();
  }

  // The message of a SIGABRT, or "" if glibc's own is the best.
  std::string OfAbort() {
    if (Has("__cxa_pure_virtual")) return "pure virtual method called";
    if (Has("__cxa_deleted_virtual")) return "deleted virtual method called";
    if (Has("runtime.fatalpanic")) return OfGoPanic();
    if (Has("__assert_") || Has("__libc_message")) return "";
    if (Has("__glibcxx_assert_fail") || Has("__libcpp_verbose_abort")) return OfLibraryCheck();
    for (const char* name : {"std::terminate", "__cxa_throw", "__cxa_rethrow", "__terminate"}) {
      if (Has(name)) return OfTermination();
    }
    static const RE2 check("(Check failed: .*)", RE2::Latin1);
    if (std::string failed = Printed(check); !failed.empty()) return failed;
    // faulthandler prints the same words about the abort itself.
    // CPython 3.9 ends the line with fputc, which is not recorded.
    static const RE2 python("(Fatal Python error: .*?)(?:Python runtime state|\n|$)", RE2::Latin1);
    std::string fatal = Printed(python, "Fatal Python error: Aborted");
    if (!fatal.empty()) return fatal;
    if (Has("Py_FatalError")) return "Fatal Python error";
    // An earlier panic may have been caught, but only symbols can show that.
    const bool is_stripped = names_.size() > 4 && names_[4].empty();
    return Has("panicking") || is_stripped ? OfPanic() : "";
  }

  std::string OfPanic() {
    // Before Rust 1.73, the message came before its location. assert_eq! indents further lines.
    static const RE2 printed("panicked at (?:'|.*:\n)(.*(?:\n .*)*)", RE2::Latin1);
    // The runtime panics again if the first panic reaches a function that cannot unwind.
    std::string message = Printed(printed, "panic in a ");
    if (message.empty()) message = PanicPayload();
    if (message.empty()) return Has("panicking") ? "panicked" : "";
    return "panicked: " + message;
  }

  // For a panic that has unwound the stack since, and that may have begun in another thread.
  void UseUnwoundPanic() {
    // What `join().unwrap()`, `thread::scope` and Tokio say when they find that a thread panicked.
    static const RE2 passed_on(R"(Any \{ \.\. \}|a scoped thread panicked|JoinError::Panic)",
                               RE2::Latin1);
    messages_ = all_messages_;
    if (messages_.size() > 1 && RE2::PartialMatch(TextOf(messages_.front()), passed_on))
      messages_.erase(messages_.begin());
    if (messages_.empty() || messages_.front().stack[0] == nullptr) return;
    frames_.clear();
    for (const void* address : messages_.front().stack) {
      if (address == nullptr) break;
      frames_.push_back({.pc = reinterpret_cast<uint64_t>(address), .is_return = true});
    }
    RemovePreloadFrames(frames_, modules_);
  }

  struct Finding {
    std::string sanitizer;
    std::string message;
    bool is_fatal = true;
    bool is_from_agent = true;  // The agent saw it printed, and so has reported it.
  };

  // If the thread is in a sanitizer's runtime, returns its finding, and removes those frames.
  std::optional<Finding> TakeFinding(bool is_certain) {
    const size_t count = CountSanitizerFrames();
    if (count == 0 && !is_certain) return std::nullopt;
    Finding finding;
    std::string text = messages_.empty() ? "" : TextOf(messages_.front());
    if (text.empty()) finding.is_from_agent = false, text = AddressSanitizerReport();
    static const RE2 heading(R"((\w+Sanitizer): (.*?)(?: at pc | \(pid=|\x1b|\n|$))", RE2::Latin1);
    static const RE2 undefined(R"(runtime error: (?:\x1b\[[\d;]*m)*([^\x1b\n]*))", RE2::Latin1);
    const std::string handler = NameWith("__ubsan_handle_");
    if (RE2::PartialMatch(text, heading, &finding.sanitizer, &finding.message)) {
      finding.is_fatal = finding.sanitizer != "ThreadSanitizer";
    } else if (finding.message = Capture(text, undefined);
               !finding.message.empty() || !handler.empty()) {
      finding.sanitizer = "UndefinedBehaviorSanitizer";
      finding.is_fatal = handler.ends_with("_abort");
      static const RE2 kind(R"(__ubsan_handle_(\w+?)(?:_v1)?(?:_abort)?$)");
      if (finding.message.empty()) finding.message = Capture(handler, kind);
    } else {
      return std::nullopt;
    }
    frames_.erase(frames_.begin(), frames_.begin() + static_cast<ptrdiff_t>(count));
    return finding;
  }

 private:
  // Uses only the symbol tables, because the modules' files are still needed for reading memory.
  void ReadNames() {
    std::map<Module*, SymbolTable> tables;
    for (size_t at = 0; at < std::min(frames_.size(), kMaxRuntimeFrames); ++at) {
      const uint64_t address = frames_[at].pc - (frames_[at].is_return ? 1 : 0);
      Module* module = modules_.At(address);
      const ElfFile* file = module != nullptr ? modules_.FileOf(*module) : nullptr;
      names_.emplace_back();
      if (file == nullptr) continue;
      const SymbolTable& table = tables.try_emplace(module, std::span(file, 1)).first->second;
      names_.back() = FunctionName(table.At(address - module->bias));
    }
  }

  std::string NameWith(std::string_view part) const {
    const auto found = std::ranges::find_if(
        names_, [&](const std::string& name) { return name.find(part) != std::string::npos; });
    return found != names_.end() ? *found : "";
  }

  bool Has(std::string_view part) const { return !NameWith(part).empty(); }

  void ReadLastWords() {
    using agent::LastWords;
    for (const Module& module : modules_.all()) {
      if (!absl::StrContains(module.first.path, "treefall")) continue;
      for (const Elf64_Phdr& segment : module.segments) {
        if (segment.p_type != PT_LOAD || (segment.p_flags & PF_W) == 0) continue;
        const uint64_t start = module.bias + segment.p_vaddr / 8 * 8;
        const uint64_t size = std::min<uint64_t>(segment.p_filesz, 1 << 20);
        for (uint64_t at = start; at < start + size; at += 8) {
          if (memory_.Word(at) != LastWords::kMagic) continue;
          const LastWords words = memory_.Read<LastWords>(at).value_or(LastWords());
          for (const uint64_t age : {1, 2}) {
            const agent::PrintedMessage& message = words.messages[(words.count - age) % 2];
            if (message.size == 0) continue;
            all_messages_.push_back(message);
            if (message.thread_pointer == thread_pointer_) messages_.push_back(message);
          }
        }
      }
    }
  }

  static std::string TextOf(const agent::PrintedMessage& message) {
    return {message.text, std::min<size_t>(message.size, sizeof message.text)};
  }

  // Matches the thread's last message, or the one before if the match starts with `follow_up`.
  std::string Printed(const RE2& pattern, std::string_view follow_up = "\n") const {
    for (const agent::PrintedMessage& message : messages_) {
      std::string found = Capture(TextOf(message), pattern);
      if (!found.starts_with(follow_up)) return found;
    }
    return "";
  }

  std::string OfTermination() {
    const auto exception = ReadCurrentException(thread_pointer_, memory_, modules_);
    if (!exception) return "std::terminate was called";
    // libc++abi has printed the result of any what().
    static const RE2 printed(R"(uncaught exception of type [^\n\0]*?: ([ -~]*))", RE2::Latin1);
    const std::string what =
        exception->what.empty() ? Capture(UnusedStack(), printed) : exception->what;
    return absl::StrCat("uncaught ", exception->type, what.empty() ? "" : ": ", what);
  }

  // Also removes the runtime's frames, so that the stack ends where the panic began.
  std::string OfGoPanic() {
    const auto first = std::ranges::find_if(
        names_, [](const std::string& name) { return !name.starts_with("runtime."); });
    if (first != names_.end())
      frames_.erase(frames_.begin(), frames_.begin() + (first - names_.begin()));
    return Has("runtime.sigpanic") ? "panicked: invalid memory address or nil pointer dereference"
                                   : "panicked";
  }

  std::string OfLibraryCheck() {
    static const RE2 printed(R"((Assertion '[ -~]*' failed|assertion [ -~]* failed: [ -~]*))",
                             RE2::Latin1);
    const std::string check = Capture(UnusedStack(), printed);
    return check.empty() ? "a check in the C++ library failed" : check;
  }

  // glibc formats text for an unbuffered stream on the stack, where it stays after fprintf returns.
  std::string UnusedStack() {
    constexpr uint64_t kBytes = 12 << 10;
    return frames_.empty() ? "" : memory_.Bytes(frames_.front().sp - kBytes, kBytes);
  }

  // The innermost frame of Rust's panic handler holds the message, as a pointer and a size.
  std::string PanicPayload() {
    for (size_t at = 0; at + 1 < names_.size(); ++at) {
      if (!absl::StrContains(names_[at], "panic_handler") &&
          !absl::StrContains(names_[at], "begin_panic"))
        continue;
      const uint64_t end = std::min(frames_[at + 1].sp, frames_[at].sp + 256);
      for (uint64_t word = frames_[at].sp; word + 16 <= end; word += 8) {
        const uint64_t size = memory_.Word(word + 8);
        if (size == 0 || size > kMaxCauseBytes) continue;
        const std::string text = memory_.Bytes(memory_.Word(word), size);
        const auto is_text = [](unsigned char c) { return c >= ' ' || c == '\n' || c == '\t'; };
        if (text.size() == size && std::ranges::all_of(text, is_text)) return text;
      }
      break;
    }
    return "";
  }

  // The runtime's frames are the innermost ones, apart from a few without a telling name.
  size_t CountSanitizerFrames() {
    static const RE2 runtime(
        R"(^(?:__(?:a|hwa|l|m|t|ub)san|__sanitizer)|^operator (?:new|delete))");
    static const RE2 library(R"(^lib(?:(?:a|l|t|ub)san\.|clang_rt\.))");
    constexpr size_t kMaxFramesBefore = 8, kMaxFramesBetween = 2;
    size_t count = 0;
    for (size_t at = 0; at < names_.size(); ++at) {
      if (at > (count == 0 ? kMaxFramesBefore : count + kMaxFramesBetween)) break;
      const std::string& name = names_[at];
      // These two call the application.
      if (absl::StrContains(name, "ThreadStart") || absl::StrContains(name, "thread_start")) break;
      const Module* module = modules_.At(frames_[at].pc);
      const bool is_unnamed_part = name.empty() && (count == 0 || at == count) && module &&
                                   RE2::PartialMatch(std::string(module->name()), library);
      if (is_unnamed_part || (RE2::PartialMatch(name, runtime) && (name[0] == '_' || at == count)))
        count = at + 1;
    }
    return count;
  }

  // AddressSanitizer keeps what it printed, for a debugger. Newer versions keep it in a vector.
  std::string AddressSanitizerReport() {
    for (size_t at = 0; at < names_.size(); ++at) {
      if (!names_[at].starts_with("__asan")) continue;
      Module* module = modules_.At(frames_[at].pc);
      if (module == nullptr) break;
      const uint64_t buffer =
          memory_.Word(modules_.Find(*module, "_ZN6__asanL20error_message_bufferE"));
      const std::string text = memory_.CString(buffer, kMaxCauseBytes);
      return absl::StrContains(text, "ERROR: ")
                 ? text
                 : memory_.CString(memory_.Word(buffer), kMaxCauseBytes);
    }
    return "";
  }

  std::vector<NativeFrame>& frames_;
  const uint64_t thread_pointer_;
  Memory& memory_;
  Modules& modules_;
  std::vector<std::string> names_;                   // Those of the innermost frames.
  std::vector<agent::PrintedMessage> messages_;      // The thread's own, newest first.
  std::vector<agent::PrintedMessage> all_messages_;  // Those of any thread.
};

}  // namespace

void ExplainCause(ThreadSnapshot& thread, Trigger& trigger, std::optional<ExplainedSignal>& signal,
                  Target& target, Modules& modules) {
  const bool is_finding = trigger.mechanism == agent::kSanitizerMechanism;
  const bool is_panic = trigger.mechanism == agent::kPanicMechanism;
  const bool is_abort = signal && signal->signal.number() == SIGABRT && !signal->is_from_outside;
  if (!is_finding && !is_panic && !is_abort) return;
  CauseReader reader(thread, target, modules);
  if (is_panic) {
    trigger.type = "panic";
    reader.UseUnwoundPanic();
    const std::string message = reader.OfPanic();
    trigger.message = message.substr(std::min(message.size(), sizeof "panicked:"));
  } else if (const auto finding = reader.TakeFinding(is_finding)) {
    trigger.is_duplicate = is_abort && trigger.is_from_agent && finding->is_from_agent;
    trigger.type = finding->sanitizer;
    trigger.message = finding->message;
    trigger.level = finding->is_fatal || is_abort ? v1::LEVEL_FATAL : v1::LEVEL_ERROR;
    signal.reset();
  } else if (is_finding) {
    trigger.type = "Sanitizer";
  } else if (std::string message = reader.OfAbort(); !message.empty()) {
    signal->message = std::move(message);
  }
}

void RemovePreloadFrames(std::vector<NativeFrame>& frames, Modules& modules) {
  std::erase_if(frames, [&](const NativeFrame& frame) {
    const Module* module = modules.At(frame.pc);
    return module != nullptr && module->name() == "libtreefall_preload.so";
  });
}

}  // namespace treefall::inspect
