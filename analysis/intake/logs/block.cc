#include "analysis/intake/logs/block.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "analysis/intake/logs/line.h"
#include "analysis/intake/traces/python.h"

namespace treefall::logs {
namespace {

using foreign::IsBoxLine;
using foreign::IsTypeLine;
using foreign::kHeader;

constexpr size_t kMostBytes = size_t{8} << 20;
constexpr int kMostMessageLines = 1000;
constexpr int kMostStrays = 20;
constexpr int kMostStraysAfter = 3;

bool IsBlank(std::string_view line) { return line.find_first_not_of(" \t") == line.npos; }

bool IsLink(std::string_view line) {
  return line == foreign::kCauseMark || line == foreign::kContextMark;
}

bool IsOutermostBox(std::string_view line) {
  return line.starts_with("  + ") && line.ends_with(kHeader);
}

bool StartsAnother(std::string_view line) {
  return line.ends_with("(most recent call last):") || FindFatalError(line) != line.npos ||
         line.starts_with("Exception in ") || line.starts_with("Exception ignored ");
}

bool EndsAsAType(std::string_view line) {
  const std::string_view type = line.substr(0, line.find(':'));
  return std::ranges::any_of(
      std::initializer_list<std::string_view>{"rror", "Exception", "Exit", "Interrupt", "Iteration",
                                              "imeout"},
      [&](auto end) { return type.ends_with(end); });
}

// A word alone may be any program's output.
bool IsNamedAsAType(std::string_view line) {
  const std::string_view type = line.substr(0, line.find(':'));
  return IsTypeLine(line) && (!absl::ascii_islower(type[0]) || type.find('.') != type.npos);
}

}  // namespace

size_t FindFatalError(std::string_view line) {
  return std::min({line.find("Fatal Python error: "), line.find("Windows fatal exception: "),
                   line.ends_with(")!") ? line.find("Timeout (") : line.npos});
}

bool Block::Take(std::string_view line) {
  if (bytes_ > kMostBytes) return false;
  if (IsBlank(line)) {
    bytes_ += sizeof(std::string);
    if (state_ != State::kAfter) lines_.emplace_back();
    return true;
  }
  if (state_ == State::kDump) return TakeInDump(line);
  if (is_quoting_ || (!lines_.empty() && foreign::OpensQuote(lines_.back(), line))) {
    is_quoting_ = !is_quoting_ || !foreign::IsQuoteMark(line);
    return ++message_lines_ <= kMostMessageLines && Keep(line, state_);
  }
  if (IsLink(line)) return Keep(line, State::kBetween);
  if (state_ == State::kBetween) return TakeBetween(line);
  if (state_ == State::kBox || (is_box_closed_ && IsBoxLine(line))) return TakeInBox(line);
  // A message may quote a traceback, from its first line or its second.
  const bool is_quoted = state_ == State::kFrames
                             ? EndsAsAType(line) && IsTypeLine(line)
                             : state_ == State::kMessage && message_lines_ == 0 &&
                                   line == kHeader && lines_.back().ends_with(':') &&
                                   lines_.back().find(": ") != line.npos;
  if (!is_quoted && StartsAnother(line)) return false;
  if (state_ == State::kFrames) return TakeInFrames(line);
  if (state_ == State::kAfter || StartsRecordLike(line, record_)) return TakeAfter(line);
  // That starts a syntax error.
  if (line.starts_with("  File \"") && absl::ascii_isdigit(line.back())) return false;
  return ++message_lines_ <= kMostMessageLines && Keep(line, State::kMessage);
}

bool Block::TakeBetween(std::string_view line) {
  is_box_closed_ = has_members_ = met_record_ = false;
  message_lines_ = 0;
  if (IsBoxLine(line)) return Keep(line, State::kBox);
  if (line.ends_with(kHeader)) return Keep(kHeader, State::kFrames);
  if (line.starts_with("  File \"")) return Keep(line, State::kFrames);
  return IsTypeLine(line) ? Keep(line, State::kMessage) : PassOver(kMostStrays);
}

bool Block::TakeInFrames(std::string_view line) {
  if (line.starts_with("  ")) return Keep(line, State::kFrames);
  if (kind_ == Kind::kUnindented && !StartsRecord(line)) {
    if (line.starts_with("File \"") || line.starts_with("[Previous line"))
      return Keep("  " + std::string(line), State::kFrames);
    if (line.find_first_not_of("^~") == line.npos) return true;  // They no longer mark anything.
    if (!IsNamedAsAType(line)) return Keep("    " + std::string(line), State::kFrames);
  }
  const bool has_message = line.find(':') != line.npos;
  const bool is_type = IsTypeLine(line) &&
                       (EndsAsAType(line) || (strays_ == 0 ? has_message || IsNamedAsAType(line)
                                                           : has_message && IsNamedAsAType(line)));
  if (is_type) return Keep(line, State::kMessage);
  return kind_ != Kind::kPlace && PassOver(kMostStrays);
}

bool Block::TakeInBox(std::string_view line) {
  if (IsBoxLine(line)) {
    if (IsOutermostBox(line)) return false;
    // A group that was never raised starts with no header.
    if (has_members_ && line.starts_with("  | ")) return false;
    has_members_ |= line.starts_with("  +-+");
    is_box_closed_ = line.find_first_not_of(" +-") == line.npos;
    return Keep(line, State::kBox);
  }
  if (StartsAnother(line)) return false;
  if (is_box_closed_) return TakeAfter(line);
  if (IsBoxInFrames() || StartsRecordLike(line, record_)) return PassOver(kMostStrays);
  if (strays_ > 0) return false;
  return ++message_lines_ <= kMostMessageLines && Keep(line, State::kBox);
}

// CPython leaves out a box's last rule where a member's chain has a group, so this must tell.
bool Block::IsBoxInFrames() const {
  const std::string& last = lines_.back();
  return last.ends_with(kHeader) ||
         (IsBoxLine(last) && (last.find("|   ") != last.npos || last.ends_with('-')));
}

// Only a link to the next exception can still come.
bool Block::TakeAfter(std::string_view line) {
  met_record_ |= state_ == State::kMessage;
  state_ = State::kAfter;
  return StartsRecord(line) && PassOver(kMostStraysAfter);
}

bool Block::TakeInDump(std::string_view line) {
  const bool belongs =
      lines_.empty() || line.starts_with("  ") || line.ends_with(foreign::kThreadEnding);
  if (belongs) return Keep(line, State::kDump);
  return !StartsAnother(line) && !line.starts_with("Extension modules") &&
         PassOver(kMostStraysAfter);
}

bool Block::Keep(std::string_view line, State next) {
  lines_.emplace_back(line);
  bytes_ += line.size() + sizeof(std::string);
  state_ = next;
  strays_ = 0;
  return true;
}

bool Block::PassOver(int most) { return ++strays_ <= most; }

bool Block::may_end() const {
  return state_ == State::kBox ? is_box_closed_ || !IsBoxInFrames()
                               : state_ != State::kBetween && state_ != State::kFrames;
}

std::optional<v1::Report> Block::Parse(bool ends_here) const {
  if (kind_ == Kind::kDump) return foreign::ParseFaultDump(lines_);
  v1::Report report = foreign::ParseTraceback(lines_, ends_here || met_record_);
  if (report.exceptions().empty()) return std::nullopt;
  // AWS Lambda prints the type before the header.
  constexpr std::string_view kLambda = "[ERROR] ";
  if (!report.gaps().empty() && record_.starts_with(kLambda) &&
      IsTypeLine(record_.substr(kLambda.size()))) {
    std::vector<std::string> whole = lines_;
    whole.push_back(record_.substr(kLambda.size()));
    report = foreign::ParseTraceback(whole, true);
  }
  const v1::Exception& root = report.exceptions(0);
  const bool is_syntax_error = root.has_syntax_error() && root.type().ends_with("Error");
  if (report.exceptions_size() == 1 && !root.has_stack() && !is_syntax_error) return std::nullopt;
  return report;
}

}  // namespace treefall::logs
