#include <re2/re2.h>

#include <algorithm>
#include <optional>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "analysis/intake/traces/python.h"

namespace treefall::intake {
namespace {

constexpr int kMaxNotes = 20;

template <typename... Parts>
bool Matches(std::string_view text, const RE2& pattern, Parts*... parts) {
  return RE2::FullMatch({text.data(), text.size()}, pattern, parts...);
}

bool IsBuiltin(std::string_view type) {
  static const RE2 pattern(
      "(Arithmetic|Assertion|Attribute|BlockingIO|BrokenPipe|Buffer|ChildProcess|EOF|FileExists|"
      "Connection(Aborted|Refused|Reset)?|FileNotFound|FloatingPoint|Import|Indentation|Index|"
      "Interrupted|IO|IsADirectory|Key|Lookup|Memory|ModuleNotFound|Name|NotADirectory|OS|"
      "NotImplemented|Overflow|Permission|ProcessLookup|PythonFinalization|Recursion|Reference|"
      "Runtime|Syntax|System|Tab|Timeout|Type|UnboundLocal|Unicode(Decode|Encode|Translate)?|Value|"
      "ZeroDivision)Error|(Base)?Exception(Group)?|(Generator|System)Exit|KeyboardInterrupt|"
      "Stop(Async)?Iteration|(Bytes|(Pending)?Deprecation|Encoding|Future|Import|Resource|Runtime|"
      "Syntax|Unicode|User)?Warning");
  return Matches(type, pattern);
}

// Splits off the interpreter's "Did you mean" hint, and appends the file and line
// that `str()` of a syntax error includes.
void FinishMessage(v1::Exception& exception) {
  static const RE2 hinted(R"((.*?)(\. (?:Did you mean|Did you forget to import)\b.*\?))",
                          RE2::Latin1);
  std::string message = exception.message(), hint;
  if (IsBuiltin(exception.type()) && !exception.has_syntax_error() &&
      Matches(exception.message(), hinted, &message, &hint)) {
    exception.set_suggestion(hint);
  }
  exception.set_message(message);
  if (!exception.has_syntax_error()) return;
  v1::SyntaxError& error = *exception.mutable_syntax_error();
  error.set_msg(exception.message());
  const std::string& file = error.filename();
  absl::StrAppend(exception.mutable_message(), " (", file.substr(file.find_last_of("/\\") + 1),
                  ", line ", error.line(), ")");
}

class Parser {
 public:
  v1::Report Run(std::span<const std::string> lines, bool ends_here) && {
    for (size_t at = 0; at < lines.size(); ++at) {
      const bool is_quote = at > 0 && chains_.back().last && OpensQuote(lines[at - 1], lines[at]);
      is_quote ? TakeQuote(lines, at) : Take(lines[at]);
    }
    while (chains_.size() > 1) CloseMember();
    EndFrame();
    if (!chains_[0].last) return {};
    const uint32_t root = *chains_[0].last;
    if (!ends_here && At(root).children().empty()) MoveLaterLinesToNotes(At(root));
    for (v1::Exception& exception : *report_.mutable_exceptions()) FinishMessage(exception);
    for (v1::Stack& stack : *report_.mutable_stacks()) DecideInAppByNeighbors(stack);
    MoveToFront(root);
    if (At(0).type().empty()) report_.add_gaps("the text ends before the exception's type");
    SetRuntime();
    return std::move(report_);
  }

 private:
  enum class Link { kNone, kCause, kContext };

  // The chained exceptions at one depth, printed oldest first. The last one represents the chain.
  struct Chain {
    std::optional<uint32_t> last;
    Link link = Link::kNone;  // How the next exception is chained to `last`.
    int blank_lines = 0;
  };

  v1::Exception& At(uint32_t index) { return *report_.mutable_exceptions(static_cast<int>(index)); }

  // Appends a pool worker's quoted traceback to the message. Leaves `at` on the closing quotes.
  void TakeQuote(std::span<const std::string> lines, size_t& at) {
    const size_t margin = lines[at].size() - 3;
    std::string& message = *At(*chains_.back().last).mutable_message();
    for (const size_t start = at; at < lines.size(); ++at) {
      message.append("\n").append(lines[at], std::min(margin, lines[at].size()));
      if (at > start && IsQuoteMark(lines[at])) break;
    }
  }

  void Take(std::string_view line) {
    const bool is_in_box = std::exchange(was_boxed_, IsBoxLine(line));
    const size_t margin = line.find_first_not_of(' ');
    const size_t depth = margin / 2;
    const bool opens = was_boxed_ && line.substr(margin).starts_with("+-+-");
    // A message or a line of source may look like a box.
    was_boxed_ &=
        depth <= chains_.size() && (is_in_box || opens || IsBetweenExceptions(chains_[0]));
    if (!was_boxed_) {
      // 3.11 and 3.12 print a member's later lines with no margin.
      was_boxed_ = is_in_box && line != kCauseMark && line != kContextMark;
      while (!was_boxed_ && chains_.size() > 1) CloseMember();
      return TakeText(line);
    }
    line.remove_prefix(margin);
    if (line.starts_with("+-") && line.find(' ') == line.npos) return;
    while (chains_.size() > depth) CloseMember();
    if (!line.starts_with("+-")) return TakeText(line.substr(std::min<size_t>(2, line.size())));
    if (!opens && chains_.size() > 1) CloseMember();
    EndFrame();
    if (chains_.back().last) chains_.emplace_back();
  }

  static bool IsBetweenExceptions(const Chain& chain) {
    return !chain.last || chain.link != Link::kNone;
  }

  void CloseMember() {
    EndFrame();
    const std::optional<uint32_t> member = chains_.back().last;
    chains_.pop_back();
    if (member) At(*chains_.back().last).add_children(*member);
  }

  void TakeText(std::string_view text) {
    Chain& chain = chains_.back();
    if (text.find_first_not_of(' ') == text.npos) {
      if (frame_) under_.push_back(text);
      ++chain.blank_lines;
      return;
    }
    const int blank_lines = std::exchange(chain.blank_lines, 0);
    if (text == kCauseMark || text == kContextMark) {
      EndFrame();
      chain.link = text == kCauseMark ? Link::kCause : Link::kContext;
      return;
    }
    if (IsBetweenExceptions(chain) && !Begin(text)) return;
    v1::Exception& exception = At(*chain.last);
    if (!exception.type().empty()) {
      exception.mutable_message()->append(blank_lines + 1, '\n').append(text);
    } else if (text.starts_with(' ')) {
      TakeFrameLine(text, exception);
    } else if (IsTypeLine(text)) {
      EndFrame();
      const size_t colon = std::min(text.find(':'), text.size());
      SetPythonType(text.substr(0, colon), exception);
      exception.set_message(std::string(text.substr(std::min(colon + 2, text.size()))));
    }
  }

  // Returns whether the text starts an exception.
  bool Begin(std::string_view text) {
    static const RE2 more(R"(and (\d{1,9}) more exceptions?)");
    uint32_t omitted = 1;
    if (chains_.size() > 1 &&
        (Matches(text, more, &omitted) || text.starts_with("... (max_group_depth"))) {
      v1::Exception& group = At(*chains_[chains_.size() - 2].last);
      group.set_children_omitted(group.children_omitted() + omitted);
      return false;
    }
    const bool is_header = text.ends_with(kHeader) && !IsTypeLine(text);
    if (!is_header && !text.starts_with("  File \"") && !IsTypeLine(text)) return false;
    Chain& chain = chains_.back();
    v1::Exception& added = *report_.add_exceptions();
    if (chain.last && chain.link == Link::kContext) added.set_context(*chain.last);
    if (chain.last && chain.link == Link::kCause) added.set_cause(*chain.last);
    added.set_suppress_context(added.has_cause());
    chain = {report_.exceptions_size() - 1};
    return !is_header;
  }

  void TakeFrameLine(std::string_view text, const v1::Exception& exception) {
    static const RE2 repeated(R"(  \[Previous line repeated (\d{1,9}) more times?\])");
    int times = 0;
    if (std::optional<v1::Frame> frame = ParseFileLine(text)) {
      EndFrame();
      frame_ = std::move(frame);
    } else if (text.starts_with("  [") && Matches(text, repeated, &times)) {
      EndFrame();
      if (exception.has_stack())
        report_.mutable_stacks(static_cast<int>(exception.stack()))
            ->mutable_frames()
            ->rbegin()
            ->set_repeats(times);
    } else if (frame_ && text.starts_with("   ")) {
      under_.push_back(text);
    }
  }

  void EndFrame() {
    if (!frame_) return;
    while (!under_.empty() && under_.back().find_first_not_of(' ') == std::string_view::npos)
      under_.pop_back();
    v1::Exception& exception = *report_.mutable_exceptions()->rbegin();
    if (frame_->function().empty()) {
      *exception.mutable_syntax_error() = SyntaxErrorAt(*frame_, under_);
    } else {
      if (!exception.has_stack()) {
        exception.set_stack(report_.stacks_size());
        report_.add_stacks();
      }
      AddSource(under_, *frame_, excerpts_);
      *report_.mutable_stacks()->rbegin()->add_frames() = *std::move(frame_);
    }
    frame_.reset();
    under_.clear();
  }

  static void MoveLaterLinesToNotes(v1::Exception& exception) {
    const std::vector<std::string> lines = absl::StrSplit(exception.message(), '\n');
    exception.set_message(lines[0]);
    for (int i = 1; i < std::ssize(lines) && i <= kMaxNotes; ++i) exception.add_notes(lines[i]);
  }

  void SetRuntime() {
    static const RE2 library(R"(.*/lib(?:64)?/python(\d\.\d+)/.*)", RE2::Latin1);
    v1::Origin& origin = *report_.mutable_origin();
    origin.set_runtime_name("cpython");
    for (const v1::Stack& stack : report_.stacks()) {
      for (const v1::Frame& frame : stack.frames()) {
        if (Matches(frame.file(), library, origin.mutable_runtime_version())) return;
      }
    }
  }

  void MoveToFront(uint32_t root) {
    report_.mutable_exceptions()->SwapElements(0, static_cast<int>(root));
    const auto moved = [&](uint32_t at) { return at == 0 ? root : at == root ? 0 : at; };
    for (v1::Exception& exception : *report_.mutable_exceptions()) {
      if (exception.has_cause()) exception.set_cause(moved(exception.cause()));
      if (exception.has_context()) exception.set_context(moved(exception.context()));
      for (uint32_t& member : *exception.mutable_children()) member = moved(member);
    }
  }

  v1::Report report_;
  Excerpts excerpts_{report_};
  std::vector<Chain> chains_{1};    // By depth. An outermost group is in the first chain.
  std::optional<v1::Frame> frame_;  // The newest exception's unfinished frame.
  std::vector<std::string_view> under_;
  bool was_boxed_ = false;
};

}  // namespace

bool IsQuoteMark(std::string_view line) {
  return line.ends_with(R"(""")") &&
         (line.size() == 3 || (IsBoxLine(line) && line.ends_with(R"(| """)")));
}

bool OpensQuote(std::string_view before, std::string_view line) {
  return IsQuoteMark(line) &&
         before.substr(0, before.find_last_not_of(' ') + 1).ends_with(kRemoteType);
}

bool IsTypeLine(std::string_view line) {
  static const RE2 name(
      R"((<\w+>\.|[A-Za-z_\x80-\xff][\w\x80-\xff-]*\.)*[A-Za-z_\x80-\xff][\w\x80-\xff]*(\[[\w, .\[\]]*\])?)",
      RE2::Latin1);
  static const RE2 level("TRACE|DEBUG|INFO|NOTICE|LOG|WARN(ING)?|ERROR|CRITICAL|FATAL");
  const std::string_view type = line.substr(0, line.find(':'));
  return (line.size() <= type.size() + 1 || line[type.size() + 1] == ' ') && Matches(type, name) &&
         !Matches(type, level);
}

bool IsBoxLine(std::string_view line) {
  const size_t margin = line.find_first_not_of(' ');
  if (margin == line.npos || margin == 0 || margin % 2 != 0) return false;
  line.remove_prefix(margin);
  return line == "|" || line.starts_with("| ") || line.starts_with("+--------") ||
         line.starts_with("+-+------") || (line.starts_with("+ ") && line.ends_with(kGroupHeader));
}

void SetPythonType(std::string_view dotted, v1::Exception& exception) {
  // The module ends at the first capitalized part, except for a few known modules. A function's
  // name is in lower case too, but `<locals>` follows it.
  static const RE2 in_capitals(
      R"(([A-Z]{2}|Py[A-Z]|(Bio|ConfigParser|Crypto(dome)?|Cython|MySQLdb|OpenSSL|Pyro\d|Queue|xml)\.).*)",
      RE2::Latin1);
  const bool has_capitals = Matches(dotted, in_capitals);
  size_t start = 0;
  for (size_t dot = dotted.find('.'); dot != dotted.npos; dot = dotted.find('.', start)) {
    const bool is_class = absl::ascii_isupper(dotted[start]) && !has_capitals;
    if (is_class || dotted.substr(dot).starts_with(".<locals>")) break;
    start = dot + 1;
  }
  exception.set_type(std::string(dotted.substr(start)));
  exception.set_module(start > 0           ? std::string(dotted.substr(0, start - 1))
                       : IsBuiltin(dotted) ? "builtins"
                                           : "__main__");
}

v1::Report ParseTraceback(std::span<const std::string> lines, bool ends_here) {
  return Parser().Run(lines, ends_here);
}

}  // namespace treefall::intake
