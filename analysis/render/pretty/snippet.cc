#include "analysis/render/pretty/snippet.h"

#include <fmt/core.h>

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/syntax/python_tokens.h"

namespace treefall {
namespace {

constexpr int kTabStop = 4;
// The lines that a long range keeps at each of its ends.
constexpr int64_t kRangeEndLines = 3;
// Only this much of a line is read for each cell of a window, so that a line of megabytes costs
// no more than a short one.
constexpr size_t kBytesPerCell = 8;
constexpr std::string_view kBlanks = " \t";

// One line to show. `begin` and `end` are the marked bytes of `text`.
struct Row {
  int64_t index;
  std::string_view text;
  bool marked = false;
  size_t begin = 0;
  size_t end = 0;
};

// One character of a row, and the cell where it starts.
struct Cell {
  std::string_view text;
  int at;
  int width;
  bool marked;
};

size_t IndentOf(std::string_view text) {
  return std::min(text.find_first_not_of(kBlanks), text.size());
}

bool IsBlank(std::string_view text) { return text.find_first_not_of(" \t\f\r\n") == text.npos; }

Row RowAt(const Snippet& snippet, int64_t index, int64_t end_line) {
  Row row{index, WithoutTerminator(snippet.lines.Line(index))};
  if (!snippet.column || index < snippet.line || index > end_line) return row;
  const auto within = [&](int64_t column) {
    return static_cast<size_t>(std::clamp<int64_t>(column, 0, std::ssize(row.text)));
  };
  row.begin = index == snippet.line ? within(*snippet.column) : IndentOf(row.text);
  row.end = index == snippet.end_line && snippet.end_column
                ? within(*snippet.end_column)
                : row.text.find_last_not_of(kBlanks) + 1;
  row.marked = index == snippet.line || row.begin < row.end;
  row.end = std::max(row.end, row.begin + 1);
  return row;
}

std::vector<Row> ChooseRows(const Snippet& snippet, int64_t end_line) {
  int64_t first = std::max(snippet.lines.first_line(), snippet.line - snippet.context);
  int64_t last = std::min<int64_t>(snippet.lines.last_line(), end_line + snippet.context);
  while (first < snippet.line && IsBlank(snippet.lines.Line(first))) ++first;
  while (last > end_line && IsBlank(snippet.lines.Line(last))) --last;
  const int64_t kept = std::max<int64_t>(kRangeEndLines, snippet.context);
  std::vector<Row> rows;
  for (int64_t index = first; index <= last; ++index) {
    if (index == snippet.line + kept && index < end_line - kept) index = end_line - kept + 1;
    rows.push_back(RowAt(snippet, index, end_line));
  }
  return rows;
}

// Removes the indentation that all rows share.
void Dedent(std::vector<Row>& rows) {
  std::optional<std::string_view> shared;
  for (const Row& row : rows) {
    if (IsBlank(row.text) && !row.marked) continue;
    const size_t limit = row.marked ? row.begin : row.text.size();
    const std::string_view indent = row.text.substr(0, std::min(IndentOf(row.text), limit));
    if (!shared) shared = indent;
    shared = indent.substr(0, std::ranges::mismatch(indent, *shared).in1 - indent.begin());
  }
  for (Row& row : rows) {
    const size_t taken = std::min(shared.value_or("").size(), row.text.size());
    row.text.remove_prefix(taken);
    row.begin -= std::min(taken, row.begin);
    row.end -= std::min(taken, row.end);
  }
}

// The part of a row that could appear in a window of `max_width` cells.
struct Layout {
  std::vector<Cell> cells;
  int width = 0;
  bool more_before = false;
  bool more_after = false;
  int mark_at = 0;
  int mark_end = 0;
};

Layout LayOut(const Row& row, int max_width) {
  const size_t max_bytes = kBytesPerCell * max_width;
  size_t at = row.begin - std::min(row.begin, max_bytes);
  while (at > 0 && at < row.begin && (row.text[at] & 0xc0) == 0x80) ++at;
  Layout layout{.more_before = at > 0};
  bool mark_found = false;
  while (at < std::min(row.text.size(), row.begin + max_bytes)) {
    const Glyph glyph = FirstGlyph(row.text.substr(at));
    const int width = row.text[at] == '\t' ? kTabStop - layout.width % kTabStop : glyph.width;
    const bool marked = row.marked && at + glyph.bytes > row.begin && at < row.end;
    layout.cells.push_back({row.text.substr(at, glyph.bytes), layout.width, width, marked});
    if (marked && !std::exchange(mark_found, true)) layout.mark_at = layout.width;
    layout.width += width;
    if (marked) layout.mark_end = layout.width;
    at += glyph.bytes;
  }
  layout.more_after = at < row.text.size();
  if (row.marked && !mark_found) layout.mark_at = layout.width;
  if (row.marked) layout.mark_end = std::max(layout.mark_end, layout.mark_at + 1);
  return layout;
}

// Returns the first cell to show, which is 0 if the marked text is visible from there.
int WindowStart(const Layout& layout, int max_width) {
  const int width = std::max(layout.width, layout.mark_end);
  if (width <= max_width || layout.mark_end < max_width) return 0;
  const int lead = std::max(max_width / 4, (max_width - (layout.mark_end - layout.mark_at)) / 2);
  return std::max(0, std::min(layout.mark_at - lead, width - max_width + 1));
}

Style StyleOf(const Snippet& snippet, const Cell& cell) {
  if (cell.marked) return Style::kError;
  const auto offset = static_cast<size_t>(cell.text.data() - snippet.lines.text().data());
  return offset < snippet.highlights.size() ? snippet.highlights[offset] : Style::kPlain;
}

struct Window {
  TextLine code;
  TextLine carets;
};

Window DrawWindow(const Snippet& snippet, const Row& row, int max_width) {
  const Layout layout = LayOut(row, max_width);
  const int start = WindowStart(layout, max_width);
  Window window;
  if (start > 0 || layout.more_before) window.code.Add(Style::kFaint, "…");
  const bool cut = layout.more_after || window.code.width() + layout.width - start > max_width;
  std::optional<int> mark_at;
  int mark_end = 0;
  for (const Cell& cell : layout.cells) {
    if (cell.at < start || (cell.at == start && start > 0 && cell.width == 0)) continue;
    if (cut && window.code.width() + cell.width >= max_width) break;
    if (cell.marked && !mark_at) mark_at = window.code.width();
    if (cell.text == "\t") {
      window.code.PadTo(window.code.width() + cell.width);
    } else {
      window.code.Add(StyleOf(snippet, cell), cell.text);
    }
    if (cell.marked) mark_end = window.code.width();
  }
  if (row.marked) {
    const int at = mark_at.value_or(window.code.width());
    window.carets.PadTo(at).Add(Style::kError, std::string(std::max(1, mark_end - at), '^'));
  }
  if (cut) window.code.Add(Style::kFaint, "…");
  return window;
}

Style StyleOf(const SourceToken& token) {
  switch (token.kind) {
    case SourceToken::Kind::kName:
      return IsPythonKeyword(token.text) ? Style::kKeyword : Style::kPlain;
    case SourceToken::Kind::kNumber:
      return Style::kNumber;
    case SourceToken::Kind::kString:
      return Style::kString;
    case SourceToken::Kind::kComment:
      return Style::kFaint;
    default:
      return Style::kPlain;
  }
}

void HighlightPython(std::string_view source, std::vector<Style>& styles) {
  PythonTokenizer tokenizer(source);
  while (const std::optional<SourceToken> token = tokenizer.Next()) {
    std::fill_n(styles.begin() + token->offset, token->text.size(), StyleOf(*token));
  }
}

bool IsWordByte(char c) { return absl::ascii_isalnum(c) || c == '_' || c == '$' || c < 0; }

// Returns the size and the style of the first token in `text`.
std::pair<size_t, Style> TokenLikeC(std::string_view text) {
  constexpr std::string_view kKeywords =
      " async auto await bool break case catch char class const constexpr continue default delete"
      " do double else enum export extern false float fn for function if import inline int"
      " interface let long namespace new null nullptr private public return static struct switch"
      " template this throw true try typename unsigned using var void volatile while yield ";
  if (text.starts_with("//")) return {text.find('\n'), Style::kFaint};
  if (text.starts_with("/*")) return {std::min(text.find("*/", 2), text.size()) + 2, Style::kFaint};
  size_t end = 1;
  if (text[0] == '"' || text[0] == '\'' || text[0] == '`') {
    while (end < text.size() && text[end] != text[0] && text[end] != '\n') {
      end += text[end] == '\\' ? 2 : 1;
    }
    return {end + 1, Style::kString};
  }
  if (!IsWordByte(text[0])) return {1, Style::kPlain};
  const bool is_number = absl::ascii_isdigit(text[0]);
  while (end < text.size() && (IsWordByte(text[end]) || (is_number && text[end] == '\''))) ++end;
  if (is_number) return {end, Style::kNumber};
  const bool is_keyword = kKeywords.find(" " + std::string(text.substr(0, end)) + " ") != text.npos;
  return {end, is_keyword ? Style::kKeyword : Style::kPlain};
}

void HighlightLikeC(std::string_view source, std::vector<Style>& styles) {
  for (size_t at = 0; at < source.size();) {
    const auto [size, style] = TokenLikeC(source.substr(at));
    const size_t end = at + std::min(size, source.size() - at);
    while (at < end) styles[at++] = style;
  }
}

}  // namespace

void DrawSnippet(const Snippet& snippet, Page& page) {
  if (snippet.line < snippet.lines.first_line() || snippet.line > snippet.lines.last_line()) return;
  const int64_t end_line =
      std::clamp<int64_t>(snippet.end_line, snippet.line, snippet.lines.last_line());
  std::vector<Row> rows = ChooseRows(snippet, end_line);
  const auto number_of = [&](int64_t index) { return index + snippet.first_number - 1; };
  const size_t digits = std::max<size_t>(3, std::to_string(number_of(rows.back().index)).size());
  const TextLine no_number(Style::kFaint, fmt::format("  {:{}} │ ", "", digits));
  const int max_width = std::max(page.available_width() - no_number.width(), 10);
  if (std::ranges::any_of(rows, [&](const Row& row) { return std::ssize(row.text) > max_width; })) {
    Dedent(rows);
  }

  int64_t expected = rows.front().index;
  for (const Row& row : rows) {
    if (row.index != expected) {
      page.Write({Style::kFaint, fmt::format("  {:{}} ┆ {}", "", digits,
                                             CountOf(row.index - expected, "more line"))});
    }
    expected = row.index + 1;
    const bool failing = row.index >= snippet.line && row.index <= end_line;
    const Window window = DrawWindow(snippet, row, max_width);
    page.Write(TextLine(Style::kError, failing ? "> " : "  ")
                   .Add(failing ? Style::kStrong : Style::kFaint,
                        fmt::format("{:{}}", number_of(row.index), digits))
                   .Add(Style::kFaint, " │ ")
                   .Add(window.code));
    if (row.marked) page.Write(TextLine(no_number).Add(window.carets));
  }
}

std::vector<Style> Highlight(const v1::Frame& frame, const SourceLines& lines) {
  // Code that runs as Python may have been generated from a template or from another language.
  const bool runs_as_python = frame.language() == "python";
  const bool is_python = runs_as_python && (!IsRemapped(frame) || frame.file().ends_with(".py"));
  if (runs_as_python != is_python) return {};
  const std::string_view source = lines.text();
  std::vector<Style> styles(source.size(), Style::kPlain);
  (is_python ? HighlightPython : HighlightLikeC)(source, styles);
  return styles;
}

}  // namespace treefall
