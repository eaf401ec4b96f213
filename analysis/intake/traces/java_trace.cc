// Parses the structure of a printed Java stack trace:
//
//   com.acme.Refused: a message,
//   which may have more lines
//       at com.acme.Cart.total(Cart.java:12)
//       Suppressed: java.io.IOException
//           at com.acme.File.close(File.java:3)
//           ... 1 more
//       Caused by: ...                            the cause of the suppressed exception
//   Caused by: ...                                the cause of the first exception
#include <algorithm>
#include <charconv>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "analysis/intake/links.h"
#include "analysis/intake/traces/java.h"

namespace treefall::intake {
namespace {

constexpr std::string_view kJavaCauseCaption = "Caused by:";
constexpr std::string_view kJavaSuppressedCaption = "Suppressed:";
constexpr std::string_view kJavaCircularMark = "[CIRCULAR REFERENCE:";
// One short line can stand for a whole stack. The frames that are restored from such lines may take
// this many times the size of the text.
constexpr size_t kMaxRestoredRatio = 32;
constexpr size_t kMaxRestoredBytes = size_t{2} << 20;

size_t IndentWidth(std::string_view line) {
  return std::min(line.find_first_not_of(" \t"), line.size());
}

std::string_view Stripped(std::string_view line) {
  line.remove_prefix(IndentWidth(line));
  return line.substr(0, line.find_last_not_of(" \t") + 1);
}

// Reads `... 3 more`, or logback's `... 3 common frames omitted`.
std::optional<uint32_t> SharedFrameCount(std::string_view line) {
  if (!line.starts_with("... ")) return std::nullopt;
  uint32_t count = 0;
  const auto [end, error] = std::from_chars(line.begin() + 4, line.end(), count);
  const std::string_view rest(end, line.end());
  if (error != std::errc() || (rest != " more" && rest != " common frames omitted")) return {};
  return count;
}

// Whether `name` has a package and a capitalized class, which a word or a host name does not.
bool IsQualifiedClass(std::string_view name) {
  const size_t dot = name.rfind('.');
  return dot != name.npos && dot + 1 < name.size() && absl::ascii_isupper(name[dot + 1]);
}

std::string_view SimpleClassName(std::string_view name) {
  return name.substr(name.find_last_of(".$") + 1);
}

class JavaTraceParser {
 public:
  explicit JavaTraceParser(const StackText& text) : text_(text), lines_(text.lines) {}

  std::optional<v1::Report> Run() && {
    BeginRoot();
    for (; at_ < lines_.size(); ++at_) Take(lines_[at_]);
    if (foreign_frames_ > 1 || !(has_frames_ || IsJavaWithoutFrames())) return std::nullopt;
    DropCutHeader();
    if (is_cut_) report_.add_gaps(kStackCutOff);
    RestoreSharedFrames();
    for (Throwable& throwable : throwables_) AddException(throwable);
    return std::move(report_);
  }

 private:
  struct Throwable {
    std::string_view header;  // Its first line, without the caption.
    // The message's other lines, as indexes into `lines_`.
    size_t message_begin = 0;
    size_t message_end = 0;
    int owner = -1;  // The throwable of which it is the cause, or which suppressed it.
    bool is_cause = false;
    std::vector<v1::Frame> frames;  // Innermost first.
    uint32_t shared = 0;            // How many of its owner's outermost frames are still to add.
  };

  // A throwable and its causes, which are printed at one indentation.
  struct Chain {
    size_t indent;
    int last;
  };

  // Starts the first throwable. A log's own message may come before its header.
  void BeginRoot() {
    size_t first = 0;
    while (first + 1 < lines_.size() && Stripped(lines_[first]).empty()) ++first;
    for (size_t at = first; at < lines_.size() && !Stripped(lines_[at]).starts_with("at "); ++at) {
      const std::string_view line = WithoutThread(Stripped(lines_[at]));
      const std::string_view name = LeadingJavaName(line);
      // The known message may itself have a line that looks like a header.
      if (IsQualifiedClass(name) || (!name.empty() && name == text_.type) ||
          (at == first && line.substr(name.size()).starts_with(": "))) {
        first = at;
        break;
      }
    }
    const std::string_view line = first < lines_.size() ? lines_[first] : "";
    const bool has_header = !ParseJavaFrame(Stripped(line));
    at_ = first;
    throwables_.push_back(
        {.header = has_header ? WithoutThread(line.substr(IndentWidth(line))) : ""});
    chains_.push_back({0, 0});
    if (has_header) ++at_;
    throwables_[0].message_begin = at_;
    at_ += CountMessageLines(throwables_[0].header, SplitLines(text_.message));
    throwables_[0].message_end = at_;
  }

  std::string_view WithoutThread(std::string_view line) {
    constexpr std::string_view kPrefix = "Exception in thread \"";
    const size_t end = line.starts_with(kPrefix) ? line.find("\" ", kPrefix.size()) : line.npos;
    if (end == line.npos) return line;
    if (report_.threads().empty()) {
      v1::Thread& thread = *report_.add_threads();
      thread.set_name(std::string(line.substr(kPrefix.size(), end - kPrefix.size())));
      thread.set_crashed(true);
    }
    return line.substr(end + 2);
  }

  // Returns how many of the lines from `at_` on belong to a message that is known to be `message`.
  // That is what tells a stack trace inside a message from the throwable's own.
  size_t CountMessageLines(std::string_view header,
                           std::span<const std::string_view> message) const {
    if (message.size() < 2 || !header.ends_with(message[0])) return 0;
    const auto rest = lines_.subspan(std::min(at_, lines_.size()));
    return std::ranges::mismatch(rest, message.subspan(1)).in1 - rest.begin();
  }

  void Take(std::string_view whole) {
    const std::string_view line = Stripped(whole);
    if (!line.empty()) is_cut_ = false;
    if (std::optional<v1::Frame> frame = ParseJavaFrame(line)) {
      TakeFrame(*std::move(frame), whole.starts_with('\t'));
    } else if (const std::optional<uint32_t> count = SharedFrameCount(line)) {
      throwables_.back().shared = *count;
      is_in_frames_ = true;
    } else if (line.starts_with(kJavaCauseCaption)) {
      Begin(whole, kJavaCauseCaption);
    } else if (line.starts_with(kJavaSuppressedCaption) && IndentWidth(whole) > 0) {
      Begin(whole, kJavaSuppressedCaption);
    } else {
      TakeOther(whole, line);
    }
  }

  void TakeFrame(v1::Frame frame, bool has_tab) {
    Throwable& throwable = throwables_.back();
    // Nothing interrupts a throwable's own frames, so any before an interruption were a message's.
    if (!is_in_frames_ || (has_tab && !had_tab_)) {
      throwable.frames.clear();
      throwable.shared = 0;
      throwable.message_end = at_;
    }
    throwable.frames.push_back(std::move(frame));
    is_in_frames_ = has_frames_ = true;
    had_tab_ = has_tab;
    foreign_frames_ = 0;
  }

  void TakeOther(std::string_view whole, std::string_view line) {
    Throwable& throwable = throwables_.back();
    if (line.starts_with("at ")) ++foreign_frames_;
    const bool is_indented = !line.empty() && IndentWidth(whole) > 0;
    const bool is_frameless = throwable.frames.empty() && throwable.shared == 0;
    const auto starts = [&](std::string_view word) {
      return word.starts_with(line) || line.starts_with(word);
    };
    is_cut_ |= at_ + 1 == lines_.size() && !line.empty() &&
               (is_frameless ? whole.starts_with("\tat ")
                             : starts("at ") || starts("...") || starts(kJavaCauseCaption) ||
                                   starts(kJavaSuppressedCaption));
    // Loggers note the frames that they filter out on an indented line.
    if (!is_indented) is_in_frames_ = false;
    if (is_frameless && !is_cut_ && !is_after_circular_ && !line.starts_with(kJavaCircularMark))
      throwable.message_end = at_ + 1;
  }

  void Begin(std::string_view whole, std::string_view caption) {
    const size_t indent = IndentWidth(whole);
    std::string_view header = whole.substr(indent + caption.size());
    header.remove_prefix(IndentWidth(header));
    is_in_frames_ = false;
    // Sentry's SDK also leaves out a throwable that it has already listed.
    is_after_circular_ = header.starts_with(kJavaCircularMark);
    if (is_after_circular_) return;

    const bool is_cause = caption == kJavaCauseCaption;
    while (chains_.size() > 1 && chains_.back().indent >= indent + (is_cause ? 1 : 0))
      chains_.pop_back();
    const int owner = chains_.back().last;
    if (!is_cause) chains_.push_back({indent, 0});
    chains_.back().last = static_cast<int>(throwables_.size());
    const size_t begin = ++at_;
    // A wrapper's default message is its cause's header and message.
    if (const Throwable& outer = throwables_[owner]; is_cause && outer.header.ends_with(header)) {
      const auto known =
          lines_.subspan(outer.message_begin, outer.message_end - outer.message_begin);
      at_ += std::ranges::mismatch(lines_.subspan(at_), known).in2 - known.begin();
    }
    throwables_.push_back({header, begin, at_, owner, is_cause});
    --at_;
  }

  // The JVM omits the frames of an exception that it throws often, and so do some classes.
  bool IsJavaWithoutFrames() const {
    const std::string_view name = LeadingJavaName(throwables_[0].header);
    const std::string_view type = text_.type.empty() ? name : text_.type;
    if (foreign_frames_ > 0 || !IsQualifiedClass(type)) return false;
    // Text in an unknown format is better shown as it is.
    if (!throwables_[0].header.empty() && SimpleClassName(name) != SimpleClassName(type))
      return false;
    return text_.language == "java" || text_.language == "android" || type.starts_with("java.") ||
           (text_.language.empty() && throwables_.size() > 1);
  }

  // Half of a class's name would make an issue of its own.
  void DropCutHeader() {
    const Throwable& last = throwables_.back();
    if (throwables_.size() == 1 || last.message_begin != lines_.size()) return;
    const std::string_view header = last.header;
    if (header.find(':') != header.npos || header.ends_with("Exception") ||
        header.ends_with("Error"))
      return;
    throwables_.pop_back();
    is_cut_ = true;
  }

  // The first throwable's causes decide the issue, so they are served first.
  void RestoreSharedFrames() {
    size_t budget = 0;
    for (const std::string_view line : lines_) budget += kMaxRestoredRatio * line.size();
    budget = std::min(budget, kMaxRestoredBytes);
    int last_cause = 0;
    for (int at = 1; at < std::ssize(throwables_); ++at) {
      if (throwables_[at].is_cause && throwables_[at].owner == last_cause)
        Restore(throwables_[last_cause = at], budget);
    }
    for (Throwable& throwable : std::span(throwables_).subspan(1)) Restore(throwable, budget);
  }

  // Leaves in `shared` the number of frames that it could not restore.
  void Restore(Throwable& throwable, size_t& budget) {
    const Throwable& owner = throwables_[throwable.owner];
    if (throwable.shared <= owner.shared) return;
    const size_t count = std::min<size_t>(throwable.shared - owner.shared, owner.frames.size());
    // The owner's frames are incomplete if a logger shortened them.
    if (count < throwable.shared - owner.shared) return;
    for (const v1::Frame& frame : std::span(owner.frames).last(count)) {
      const size_t size = frame.ByteSizeLong();
      if (size > budget) {
        budget = 0;
        return;
      }
      budget -= size;
      throwable.frames.push_back(frame);
      --throwable.shared;
    }
  }

  void AddException(Throwable& throwable) {
    v1::Exception& exception = *report_.add_exceptions();
    std::string_view name = LeadingJavaName(throwable.header);
    std::string_view rest = throwable.header.substr(name.size());
    // A class can override `toString`, and then its header may not start with its name.
    const bool is_root = throwable.owner < 0;
    if (is_root && !text_.type.empty() && SimpleClassName(text_.type) != SimpleClassName(name) &&
        (IsQualifiedClass(text_.type) || !IsQualifiedClass(name))) {
      name = text_.type;
      rest = throwable.header;
    } else if (is_root && IsQualifiedClass(text_.type) && !IsQualifiedClass(name)) {
      name = text_.type;
    }
    SetJavaType(name, exception);
    const bool is_known = is_root && !text_.message.empty();
    exception.set_message(is_known ? std::string(text_.message) : MessageOf(throwable, rest));
    if (!is_root)
      LinkExceptions(report_, throwable.owner, report_.exceptions_size() - 1, throwable.is_cause);
    if (throwable.frames.empty()) return;
    exception.set_stack(report_.stacks_size());
    auto& frames = *report_.add_stacks()->mutable_frames();
    throwable.frames.back().set_omitted_before(throwable.shared);
    std::move(throwable.frames.rbegin(), throwable.frames.rend(),
              google::protobuf::RepeatedPtrFieldBackInserter(&frames));
  }

  std::string MessageOf(const Throwable& throwable, std::string_view rest) const {
    if (rest.starts_with(':') || rest.starts_with(';')) rest.remove_prefix(1);
    if (rest.starts_with(' ')) rest.remove_prefix(1);
    std::string message(rest);
    for (size_t at = throwable.message_begin; at < throwable.message_end; ++at) {
      // The text's last line break is not part of a message.
      if (at + 1 < lines_.size() || !lines_[at].empty()) message.append("\n").append(lines_[at]);
    }
    return message;
  }

  const StackText& text_;
  const std::span<const std::string_view> lines_;
  size_t at_ = 0;
  std::vector<Throwable> throwables_;
  std::vector<Chain> chains_;
  v1::Report report_;
  int foreign_frames_ = 0;  // Lines like another language's frames, since the last Java frame.
  bool has_frames_ = false;
  bool is_in_frames_ = false;
  bool had_tab_ = false;
  bool is_after_circular_ = false;
  bool is_cut_ = false;
};

}  // namespace

std::optional<v1::Report> ParseJavaTrace(const StackText& text) {
  return JavaTraceParser(text).Run();
}

}  // namespace treefall::intake
