#include "analysis/intake/logs/block.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "analysis/intake/logs/line.h"
#include "analysis/intake/traces/python.h"

namespace treefall::logs {
namespace {

using intake::IsBoxLine;
using intake::IsTypeLine;
using intake::kHeader;

constexpr size_t kMaxBlockBytes = size_t{8} << 20;
constexpr int kMaxMessageLines = 1000;
constexpr int kMaxSkippedLines = 20;
constexpr int kMaxSkippedLinesAtEnd = 3;

bool IsBlank(std::string_view line) { return line.find_first_not_of(" \t") == line.npos; }

bool IsChainLine(std::string_view line) {
  return line == intake::kCauseMark || line == intake::kContextMark;
}

bool IsOutermostBox(std::string_view line) {
  return line.starts_with("  + ") && line.ends_with(kHeader);
}

bool StartsNewTraceback(std::string_view line) {
  return line.ends_with("(most recent call last):") || FindFatalError(line) != line.npos ||
         line.starts_with("Exception in ") || line.starts_with("Exception ignored ");
}

// The suffixes omit their first letter where it may have either case.
bool HasTypeSuffix(std::string_view line) {
  const std::string_view type = line.substr(0, line.find(':'));
  return std::ranges::any_of(
      std::initializer_list<std::string_view>{"rror", "Exception", "Exit", "Interrupt", "Iteration",
                                              "imeout"},
      [&](auto end) { return type.ends_with(end); });
}

// A single lower-case word could be any program's output, so a type needs a capital or a module.
bool HasTypeLikeName(std::string_view line) {
  const std::string_view type = line.substr(0, line.find(':'));
  return IsTypeLine(line) && (!absl::ascii_islower(type[0]) || type.find('.') != type.npos);
}

}  // namespace

size_t FindFatalError(std::string_view line) {
  return std::min({line.find("Fatal Python error: "), line.find("Windows fatal exception: "),
                   line.ends_with(")!") ? line.find("Timeout (") : line.npos});
}

bool Block::Take(std::string_view line) {
  if (bytes_ > kMaxBlockBytes) return false;
  if (IsBlank(line)) {
    bytes_ += sizeof(std::string);
    if (state_ != State::kAfter) lines_.emplace_back();
    return true;
  }
  if (state_ == State::kDump) return TakeInDump(line);
  // Everything between a pool worker's quotes is message, whatever it looks like.
  if (is_quoting_ || (!lines_.empty() && intake::OpensQuote(lines_.back(), line))) {
    is_quoting_ = !is_quoting_ || !intake::IsQuoteMark(line);
    return KeepMessageLine(line, state_);
  }
  if (IsChainLine(line)) return Keep(line, State::kBetween);
  if (state_ == State::kBetween) return TakeBetween(line);
  if (state_ == State::kBox || (is_box_closed_ && IsBoxLine(line))) return TakeInBox(line);
  if (state_ == State::kFrames) return TakeInFrames(line);
  return state_ == State::kMessage ? TakeInMessage(line) : TakeAfter(line);
}

bool Block::TakeBetween(std::string_view line) {
  is_box_closed_ = has_members_ = ended_at_record_ = false;
  message_lines_ = 0;
  if (IsBoxLine(line)) return Keep(line, State::kBox);
  if (line.ends_with(kHeader)) return Keep(kHeader, State::kFrames);
  if (line.starts_with("  File \"")) return Keep(line, State::kFrames);
  return IsTypeLine(line) ? Keep(line, State::kMessage) : Skip(kMaxSkippedLines);
}

bool Block::TakeInFrames(std::string_view line) {
  // A message's first line may quote a header, as in "RuntimeError: Traceback (most recent...".
  if (StartsNewTraceback(line) && !(HasTypeSuffix(line) && IsTypeLine(line))) return false;
  if (line.starts_with("  ")) return Keep(line, State::kFrames);
  if (kind_ == Kind::kUnindented && !StartsRecord(line)) {
    if (line.starts_with("File \"") || line.starts_with("[Previous line"))
      return Keep("  " + std::string(line), State::kFrames);
    if (line.find_first_not_of("^~") == line.npos) return true;  // Unindented carets mark nothing.
    if (!HasTypeLikeName(line)) return Keep("    " + std::string(line), State::kFrames);
  }
  if (IsRaisedType(line)) return Keep(line, State::kMessage);
  return kind_ != Kind::kHeaderless && Skip(kMaxSkippedLines);
}

// Whether `line` is the `Type: message` line that ends the frames. A familiar suffix is enough.
// Otherwise the line needs a type-like name or a message, and both after unrelated output.
bool Block::IsRaisedType(std::string_view line) const {
  if (!IsTypeLine(line)) return false;
  if (HasTypeSuffix(line)) return true;
  const bool has_message = line.find(':') != line.npos;
  return skipped_lines_ == 0 ? has_message || HasTypeLikeName(line)
                             : has_message && HasTypeLikeName(line);
}

// Nothing marks the end of a message, so it runs until the first of these.
bool Block::TakeInMessage(std::string_view line) {
  if (StartsNewTraceback(line) && !IsHeaderInMessage(line)) return false;
  if (StartsRecordLike(line, record_)) {
    ended_at_record_ = true;
    state_ = State::kAfter;
    return Skip(kMaxSkippedLinesAtEnd);
  }
  const bool starts_syntax_error =
      line.starts_with("  File \"") && absl::ascii_isdigit(line.back());
  return !starts_syntax_error && KeepMessageLine(line, State::kMessage);
}

// A message such as "RuntimeError: the worker failed:" may quote a traceback from its second line.
bool Block::IsHeaderInMessage(std::string_view line) const {
  const std::string& previous = lines_.back();
  return message_lines_ == 0 && line == kHeader && previous.ends_with(':') &&
         previous.find(": ") != previous.npos;
}

bool Block::TakeInBox(std::string_view line) {
  if (IsBoxLine(line)) {
    if (IsOutermostBox(line)) return false;
    // This starts the next group, which has no header because it was never raised.
    if (has_members_ && line.starts_with("  | ")) return false;
    has_members_ |= line.starts_with("  +-+");
    is_box_closed_ = line.find_first_not_of(" +-") == line.npos;
    return Keep(line, State::kBox);
  }
  if (is_box_closed_) return TakeAfter(line);
  if (StartsNewTraceback(line)) return false;
  if (IsBoxInFrames() || StartsRecordLike(line, record_)) return Skip(kMaxSkippedLines);
  // Python 3.11 and 3.12 print the later lines of a member's message without the box's margin.
  return skipped_lines_ == 0 && KeepMessageLine(line, State::kBox);
}

// Whether the box's last line leaves a member unfinished. The closing rule alone cannot decide
// that, because CPython omits it when a member's chain contains a group.
bool Block::IsBoxInFrames() const {
  const std::string& last = lines_.back();
  return last.ends_with(kHeader) ||
         (IsBoxLine(last) && (last.find("|   ") != last.npos || last.ends_with('-')));
}

bool Block::TakeAfter(std::string_view line) {
  if (StartsNewTraceback(line)) return false;
  state_ = State::kAfter;
  return StartsRecord(line) && Skip(kMaxSkippedLinesAtEnd);
}

bool Block::TakeInDump(std::string_view line) {
  const bool belongs =
      lines_.empty() || line.starts_with("  ") || line.ends_with(intake::kThreadHeaderSuffix);
  if (belongs) return Keep(line, State::kDump);
  return !StartsNewTraceback(line) && !line.starts_with("Extension modules") &&
         Skip(kMaxSkippedLinesAtEnd);
}

bool Block::Keep(std::string_view line, State next) {
  lines_.emplace_back(line);
  bytes_ += line.size() + sizeof(std::string);
  state_ = next;
  skipped_lines_ = 0;
  return true;
}

bool Block::KeepMessageLine(std::string_view line, State next) {
  return ++message_lines_ <= kMaxMessageLines && Keep(line, next);
}

bool Block::Skip(int limit) { return ++skipped_lines_ <= limit; }

bool Block::may_end() const {
  return state_ == State::kBox ? is_box_closed_ || !IsBoxInFrames()
                               : state_ != State::kBetween && state_ != State::kFrames;
}

std::optional<v1::Report> Block::Parse(bool ends_here) const {
  if (kind_ == Kind::kDump) return intake::ParseFaultDump(lines_);
  v1::Report report = intake::ParseTraceback(lines_, ends_here || ended_at_record_);
  if (report.exceptions().empty()) return std::nullopt;
  // AWS Lambda prints the type before the header.
  constexpr std::string_view kLambda = "[ERROR] ";
  if (!report.gaps().empty() && record_.starts_with(kLambda) &&
      IsTypeLine(record_.substr(kLambda.size()))) {
    std::vector<std::string> whole = lines_;
    whole.push_back(record_.substr(kLambda.size()));
    report = intake::ParseTraceback(whole, true);
  }
  const v1::Exception& root = report.exceptions(0);
  const bool is_syntax_error = root.has_syntax_error() && root.type().ends_with("Error");
  if (report.exceptions_size() == 1 && !root.has_stack() && !is_syntax_error) return std::nullopt;
  return report;
}

}  // namespace treefall::logs
