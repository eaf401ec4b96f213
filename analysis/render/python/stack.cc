#include "analysis/render/python/stack.h"

#include <algorithm>
#include <limits>
#include <string_view>

#include "absl/strings/str_cat.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/render/python/carets.h"
#include "analysis/text/python_strings.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

using Carets = PythonRules::Carets;

constexpr int64_t kFramesBeforeFolding = 3;
// In bytes of source. Each line has an extra cost, because a range may cover many empty lines.
constexpr int64_t kSourceBudgetBytes = 32 << 20;
constexpr int64_t kLineCostBytes = 16;
// A range that ends further past the end of its source is shown by its first line.
constexpr int64_t kMaxLinesPastEnd = 10'000;
// A longer line of an external source is treated as minified, and only a window of it is printed.
constexpr size_t kMaxExternalLineBytes = 1024;
constexpr size_t kWindowBytes = 160;

int64_t LineOf(const v1::Frame& frame) { return frame.has_line() ? frame.line() : -1; }

bool PrintsNone(const v1::Frame& frame, const PythonRules& rules) {
  return !frame.has_line() && rules.missing_line_is_none;
}

bool FoldTogether(const v1::Frame& a, const v1::Frame& b, const PythonRules& rules) {
  return !PrintsNone(a, rules) && LineOf(a) == LineOf(b) && a.file() == b.file() &&
         a.function() == b.function();
}

void AppendFoldedCount(int64_t run, std::string& text) {
  const int64_t folded = run - kFramesBeforeFolding;
  if (folded <= 0) return;
  absl::StrAppend(&text, "  [Previous line repeated ", folded, " more time", folded > 1 ? "s" : "",
                  "]\n");
}

// The prompt's inputs are "<stdin>-1" in the first releases of 3.13, and "<stdin-1>" later.
bool IsPromptFile(std::string_view file, PythonVersion version) {
  return (version < PythonVersion{3, 14} && file.starts_with("<stdin>-")) ||
         (version > PythonVersion{3, 13, 0} && file.starts_with("<stdin-") && file.ends_with('>'));
}

// From 3.13, each part of the line that `str.splitlines` finds is indented, unless it is blank.
std::u32string IndentParts(std::u32string_view line) {
  std::u32string text;
  size_t copied = 0;
  for (const std::u32string_view part : SplitLines(line)) {
    if (Strip(part).empty()) continue;
    const size_t start = part.data() - line.data();
    text.append(line.substr(copied, start - copied)).append(U"    ");
    copied = start;
  }
  return text.append(line.substr(copied)) + U"\n";
}

}  // namespace

PythonStackFormatter::PythonStackFormatter(const v1::Report& report, const PythonRules& rules,
                                           bool carets)
    : settings_(report.python()),
      rules_(rules),
      carets_(carets && rules.carets != Carets::kNone),
      sources_(report),
      budget_(kSourceBudgetBytes) {}

std::string PythonStackFormatter::Format(const v1::Stack& stack, size_t max_bytes) {
  // `sys.tracebacklimit` keeps the outermost frames, and counts those that a limit folded or cut.
  int64_t remaining = settings_.has_traceback_limit()
                          ? std::max<int64_t>(settings_.traceback_limit(), 0)
                          : std::numeric_limits<int64_t>::max();
  const auto take = [&remaining](int64_t frames) {
    frames = std::min(frames, remaining);
    remaining -= frames;
    return frames;
  };
  std::string text;
  const v1::Frame* previous = nullptr;
  int64_t run = 0;
  for (const v1::Frame& frame : stack.frames()) {
    if (remaining == 0 || text.size() > max_bytes) break;
    if (frame.synthetic()) continue;
    const int64_t omitted = take(frame.omitted_before());
    if (omitted > 0 || previous == nullptr || !FoldTogether(*previous, frame, rules_)) {
      AppendFoldedCount(run, text);
      run = 0;
    }
    if (omitted > 0) {
      absl::StrAppend(&text, "  [", omitted, " frame", omitted > 1 ? "s" : "", " not captured]\n");
    }
    previous = &frame;
    const int64_t count = take(int64_t{frame.repeats()} + 1);
    const bool folds = !PrintsNone(frame, rules_);
    const int64_t printed = folds ? std::min(count, kFramesBeforeFolding - run) : count;
    if (folds) run += count;
    if (printed <= 0) continue;
    const std::string lines = FormatFrame(frame);
    for (int64_t i = 0; i < printed && text.size() <= max_bytes; ++i) text += lines;
  }
  AppendFoldedCount(run, text);
  return text;
}

std::string PythonStackFormatter::FormatFrame(const v1::Frame& frame) {
  const bool renamed = rules_.renames_prompt_files && IsPromptFile(frame.file(), rules_.version);
  std::string header =
      absl::StrCat("  File \"", renamed ? "<stdin>" : frame.file(), "\", line ",
                   PrintsNone(frame, rules_) ? "None" : absl::StrCat(LineOf(frame)), ", in ",
                   frame.function(), "\n");
  if (frame.source_state() == v1::SOURCE_STATE_CHANGED) {
    return header + "    [source changed after it was loaded]\n";
  }
  const SourceLines* source = sources_.For(frame);
  if (frame.source_state() == v1::SOURCE_STATE_CUT &&
      LineOf(frame) > (source == nullptr ? 0 : source->last_line())) {
    return header + "    [source cut before this line: the file is over the size limit]\n";
  }
  if (source == nullptr || !frame.has_line()) return header;
  const bool external = IsRemapped(frame) || HasUtf16Columns(frame);
  const auto [known, is_new] =
      formatted_.try_emplace(external ? ExternalRangeOf(frame, *source) : RangeOf(frame, *source));
  if (is_new) known->second = EncodeText(FormatSource(known->first));
  return header + known->second;
}

PythonStackFormatter::SourceRange PythonStackFormatter::RangeOf(const v1::Frame& frame,
                                                                const SourceLines& source) const {
  const int64_t line = frame.line();
  const int64_t end_line = frame.has_end_line() ? frame.end_line() : line;
  const bool ends_past_cut =
      frame.source_state() == v1::SOURCE_STATE_CUT && end_line > source.last_line();
  if (!carets_ || ends_past_cut) return {&source, line, line, -1, -1, false};
  if (!frame.has_column() || frame.column() < 0) return {&source, line, end_line, -1, -1, false};
  if (frame.has_end_column()) {
    return {&source, line, end_line, frame.column(), std::max(frame.end_column(), 0), false};
  }
  const std::string_view last = source.Line(end_line);
  const size_t end = last.size() - (last.ends_with('\n') ? 1 : 0);
  return {&source, line, end_line, frame.column(), end, false};
}

// A source map may point anywhere, so the range is clamped to the text that exists.
PythonStackFormatter::SourceRange PythonStackFormatter::ExternalRangeOf(
    const v1::Frame& frame, const SourceLines& source) const {
  constexpr std::string_view kBlanks = " \t\f\r\n";
  const int64_t line = frame.line();
  const bool has_last = frame.end_line() > line && frame.end_line() <= source.last_line();
  const int64_t end_line = has_last ? frame.end_line() : line;
  const std::string_view first = source.Line(line);
  const std::string_view last = source.Line(end_line);
  const size_t begin =
      first.find_first_not_of(kBlanks, std::max(BytesOfColumn(frame, first, frame.column()), 0));
  size_t end = last.find_last_not_of(kBlanks) + 1;
  if (frame.has_end_column() && (!frame.has_end_line() || frame.end_line() == end_line)) {
    end = std::min<size_t>(end, std::max(BytesOfColumn(frame, last, frame.end_column()), 0));
  }
  if (!frame.has_column() || begin == std::string_view::npos) {
    return {&source, line, line, -1, -1, true};
  }
  return {&source, line, end_line, begin, end_line == line ? std::max(end, begin + 1) : end, true};
}

std::u32string PythonStackFormatter::FormatWindow(const SourceRange& source_range) const {
  const auto& [source, line, end_line, column, end_column, external] = source_range;
  const std::string_view whole = WithoutTerminator(source->Line(line));
  const std::string_view window = WindowAround(whole, column, kWindowBytes);
  const int64_t start = window.data() - whole.data();
  const int64_t stop = start + std::ssize(window);
  const std::string lead = start > 0 ? "..." : "";
  const std::string text = lead + std::string(window) + (stop < std::ssize(whole) ? "..." : "");
  const std::u32string shown = std::u32string(StripRight(DecodeText(text))) + U"\n";
  if (!carets_ || column < 0) return U"    " + std::u32string(StripLeft(shown));
  const int64_t end = end_line == line ? std::min(end_column, stop) : stop;
  return MarkFirstLine(shown, {lead.size() + (column - start), lead.size() + (end - start)},
                       rules_);
}

std::u32string PythonStackFormatter::FormatSource(const SourceRange& source_range) {
  auto [source, line, end_line, column, end_column, external] = source_range;
  if (external && source->Line(line).size() > kMaxExternalLineBytes)
    return FormatWindow(source_range);
  if (!carets_) {
    column = -1;
    end_line = line;
  }
  if (!Spend(std::ssize(source->Line(line)))) return U"";
  std::u32string first = DecodeText(source->Line(line));
  if (external) first = std::u32string(StripRight(first)) + U"\n";
  const std::u32string_view stripped = Strip(first);
  const CaretRange range = {static_cast<size_t>(column), static_cast<size_t>(end_column),
                            end_line - line + 1, external};
  if (rules_.carets != Carets::kWholeRange) {
    if (stripped.empty()) return U"";
    if (column >= 0) return MarkFirstLine(first, range, rules_);
    return U"    " + std::u32string(stripped) + U"\n";
  }

  if (end_line < line) return U"";
  std::u32string text = std::u32string(StripRight(first)) + U"\n";
  bool whole = end_line - source->last_line() <= kMaxLinesPastEnd &&
               Spend((end_line - line) * kLineCostBytes);
  for (int64_t number = line + 1; whole && number <= end_line; ++number) {
    whole = Spend(std::ssize(source->Line(number)));
    if (whole) text.append(StripRight(DecodeText(source->Line(number)))).push_back('\n');
  }
  if (Strip(text).empty()) return U"";
  if (column >= 0 && whole) return MarkWholeRange(text, range, rules_);
  return IndentParts(Strip(std::u32string_view(text).substr(0, text.find('\n'))));
}

bool PythonStackFormatter::Spend(int64_t cost) {
  if (cost > budget_) return false;
  budget_ -= cost;
  return true;
}

}  // namespace treefall
