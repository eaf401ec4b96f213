#include "analysis/render/python/carets.h"

#include <algorithm>
#include <optional>
#include <set>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "analysis/syntax/python_parser.h"
#include "analysis/text/python_strings.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

// The part of a range that gets `^` while the rest gets `~`.
struct LineAnchor {
  size_t begin;
  size_t end;
};

std::u32string_view Slice(std::u32string_view text, size_t begin, size_t end) {
  return begin < std::min(end, text.size()) ? text.substr(begin, end - begin) : U"";
}

size_t ToCharacters(std::u32string_view code, size_t bytes, const PythonRules& rules) {
  return rules.anchors_count_characters ? CharsInBytes(code, bytes) : bytes;
}

LineAnchor OperatorAnchor(std::u32string_view code, const PythonExpression& binary,
                          const PythonRules& rules) {
  const std::u32string_view gap = Slice(code, ToCharacters(code, binary.left_end, rules),
                                        ToCharacters(code, binary.right_begin, rules));
  const std::u32string_view from_operator = StripLeft(gap);
  const size_t size = from_operator.size() > 1 && !IsPythonSpace(from_operator[1]) ? 2 : 1;
  // As in CPython, this counts bytes but indexes characters, so multibyte text shifts the anchor.
  size_t begin = binary.left_end + (gap.size() - from_operator.size());
  while (rules.anchors_pass_parentheses && begin < code.size() &&
         (IsPythonSpace(code[begin]) || code[begin] == ')' || code[begin] == '#')) {
    ++begin;
  }
  return {ToCharacters(code, begin, rules), ToCharacters(code, begin + size, rules)};
}

LineAnchor SubscriptAnchor(std::u32string_view code, const PythonExpression& subscript,
                           const PythonRules& rules) {
  const size_t begin = ToCharacters(code, subscript.left_end, rules);
  const size_t end = ToCharacters(code, subscript.index_end + 1, rules);
  if (!rules.anchors_pass_parentheses) return {begin, end};
  const size_t closing = code.find(']', end);
  return {code.find('[', begin), closing < code.size() ? closing + 1 : code.size()};
}

std::optional<LineAnchor> FindLineAnchor(std::u32string_view code, const PythonRules& rules) {
  const std::optional<PythonModule> module = ParseSimpleStatements(EncodeText(code));
  if (!module || module->statements != 1 ||
      module->first.kind != PythonStatement::Kind::kExpression) {
    return std::nullopt;
  }
  const PythonExpression& value = module->first.value;
  if (value.kind == PythonExpression::Kind::kBinary) return OperatorAnchor(code, value, rules);
  if (value.kind == PythonExpression::Kind::kSubscript) return SubscriptAnchor(code, value, rules);
  return std::nullopt;
}

void Repeat(char32_t mark, int64_t count, std::u32string& text) {
  if (count > 0) text.append(count, mark);
}

using ExpressionKind = PythonExpression::Kind;
using StatementKind = PythonStatement::Kind;

// A row of an excerpt, and a display column in it.
using Position = std::pair<int64_t, int64_t>;

// Like LineAnchor, for a range of several lines.
struct Anchor {
  Position begin;
  Position end;
};

// The lines of a range, dedented.
struct Excerpt {
  std::vector<std::u32string_view> rows;
  std::u32string joined;  // The rows, with "\n" between them.
  size_t begin = 0;       // In characters of the first row.
  size_t end = 0;         // In characters of the last row, and possibly past it.

  size_t LastRowStart() const { return joined.size() - rows.back().size(); }
};

// Rows are split at every break that `str.splitlines` knows, but only `range.lines` rows are kept.
// As in CPython, a form feed or U+2028 therefore hides the end of the range.
Excerpt MakeExcerpt(std::u32string_view text, std::u32string_view dedented,
                    const CaretRange& range) {
  Excerpt excerpt = {SplitLines(dedented)};
  std::vector<std::u32string_view> original = SplitLines(text);
  original.resize(range.lines);
  excerpt.rows.resize(range.lines);
  for (const std::u32string_view row : excerpt.rows) excerpt.joined.append(row).push_back('\n');
  excerpt.joined.pop_back();
  const size_t margin = original.front().size() - excerpt.rows.front().size();
  const auto past_margin = [&](size_t count) { return count - std::min(count, margin); };
  excerpt.begin = past_margin(CharsInBytes(original.front(), range.column));
  excerpt.end = past_margin(CharsInBytes(original.back(), range.end_column));
  return excerpt;
}

Position PositionOf(const Excerpt& excerpt, size_t index, const PythonRules& rules) {
  size_t row = 0;
  while (index > excerpt.rows[row].size()) index -= excerpt.rows[row++].size() + 1;
  return {row, DisplayWidth(excerpt.rows[row], index, rules)};
}

std::optional<Anchor> FindAnchor(const Excerpt& excerpt, const PythonRules& rules) {
  const size_t end = excerpt.LastRowStart() + excerpt.end;
  if (excerpt.begin >= std::min(end, excerpt.joined.size())) return std::nullopt;
  const auto code = std::u32string_view(excerpt.joined).substr(excerpt.begin, end - excerpt.begin);
  // In parentheses, an expression may break its lines anywhere.
  const std::string opening = "(\n";
  const std::string source = absl::StrCat(opening, EncodeText(code), "\n)");
  const std::optional<PythonModule> module = ParseSimpleStatements(source);
  if (!module || module->statements != 1 || module->first.kind != StatementKind::kExpression) {
    return std::nullopt;
  }
  const PythonExpression& value = module->first.value;
  size_t anchor_end = value.end;
  if (value.kind == ExpressionKind::kBinary) {
    // CPython takes any adjacent character for the operator's second one, even a parenthesis.
    const size_t next = value.mark + 1;
    const bool touches = std::string_view(" \t\n\\#").find(source[next]) == std::string_view::npos;
    anchor_end = touches && next < value.right_begin ? next + 1 : next;
  } else if ((value.kind != ExpressionKind::kCall && value.kind != ExpressionKind::kSubscript) ||
             value.end == source.size()) {
    return std::nullopt;
  }
  const auto position = [&](size_t byte) {
    return PositionOf(excerpt, excerpt.begin + CharsInBytes(code, byte - opening.size()), rules);
  };
  return Anchor{position(value.mark), position(anchor_end)};
}

// Whether the range is exactly the call in `return name(...)` or `name = call(...)`. CPython
// compares character columns with byte columns here, so multibyte text makes this false.
bool IsPlainCall(const Excerpt& excerpt, std::string_view source,
                 const PythonStatement& statement) {
  const PythonExpression& call = statement.value;
  const bool plain =
      statement.kind == StatementKind::kAssignToOneName ||
      (statement.kind == StatementKind::kReturn && call.left_kind == ExpressionKind::kName);
  const size_t last_row_start = source.rfind('\n') + 1;
  return plain && call.kind == ExpressionKind::kCall && call.begin < source.find('\n') &&
         call.begin == excerpt.begin && call.end == last_row_start + excerpt.end;
}

bool WantsCarets(const Excerpt& excerpt, bool has_anchor, bool any_language) {
  const std::string source = EncodeText(excerpt.joined);
  const std::optional<PythonModule> module = ParseSimpleStatements(source);
  if (module &&
      (module->statements == 0 ? !any_language : IsPlainCall(excerpt, source, module->first))) {
    return false;
  }
  return has_anchor || !Strip(excerpt.rows.front().substr(0, excerpt.begin)).empty() ||
         StripRight(excerpt.rows.back()).size() > excerpt.end;
}

std::u32string CaretsUnder(const Excerpt& excerpt, int64_t row, const std::optional<Anchor>& anchor,
                           const PythonRules& rules) {
  const std::u32string_view text = excerpt.rows[row];
  int64_t begin = std::ssize(text) - std::ssize(StripLeft(text));
  if (row == 0) begin = std::max(begin, DisplayWidth(text, excerpt.begin, rules));
  const bool is_last = row + 1 == std::ssize(excerpt.rows);
  std::u32string carets(DisplayWidth(text, is_last ? excerpt.end : text.size(), rules), ' ');
  for (int64_t column = begin; column < std::ssize(carets); ++column) {
    const Position position = {row, column};
    carets[column] = !anchor || (position >= anchor->begin && position < anchor->end) ? '^' : '~';
  }
  return carets + U"\n";
}

// Selects the first and last rows, those around each end of the anchor, and any gap of one row.
std::set<int64_t> RowsToShow(int64_t count, const std::optional<Anchor>& anchor) {
  std::set<int64_t> rows = {0, count - 1};
  if (anchor) {
    for (const int64_t row : {anchor->begin.first, anchor->end.first}) {
      rows.insert({std::max<int64_t>(row - 1, 0), row, std::min(row + 1, count - 1)});
    }
  }
  for (const int64_t row : std::set(rows)) {
    if (rows.contains(row + 2)) rows.insert(row + 1);
  }
  return rows;
}

}  // namespace

int64_t DisplayWidth(std::u32string_view line, size_t count, const PythonRules& rules) {
  if (!rules.measures_width || std::ranges::all_of(line, [](char32_t c) { return c < 0x80; })) {
    return static_cast<int64_t>(count);
  }
  int64_t width = 0;
  for (const char32_t code : line.substr(0, count)) {
    width += IsEastAsianWide(code, rules.version) ? 2 : 1;
  }
  return width;
}

std::u32string MarkFirstLine(std::u32string_view line, const CaretRange& range,
                             const PythonRules& rules) {
  const std::u32string_view shown = Strip(line);
  std::u32string text = U"    " + std::u32string(shown) + U"\n";

  const size_t begin = CharsInBytes(line, range.column);
  size_t end = CharsInBytes(line, range.end_column);
  const std::u32string_view code = Slice(line, begin, end);
  std::optional<LineAnchor> anchor;
  if (range.lines == 1) {
    anchor = FindLineAnchor(code, rules);
  } else {
    end = rules.measures_width ? StripRight(line).size() : line.size() - 1;
  }
  const bool covers_line = end >= begin + shown.size();
  if (covers_line && !(anchor && anchor->end > anchor->begin)) return text;

  // CPython assumes that it stripped only indentation and one newline, so trailing spaces shift the
  // carets left.
  const int64_t indentation = std::ssize(line) - std::ssize(shown) - 1;
  const int64_t begin_width = DisplayWidth(line, begin, rules);
  const int64_t width = DisplayWidth(line, end, rules) - begin_width;
  text += U"    ";
  Repeat(' ', begin_width - indentation, text);
  if (anchor) {
    const int64_t anchor_begin = DisplayWidth(code, anchor->begin, rules);
    const int64_t anchor_end = DisplayWidth(code, anchor->end, rules);
    Repeat('~', anchor_begin, text);
    Repeat('^', anchor_end - anchor_begin, text);
    Repeat('~', width - anchor_end, text);
  } else {
    Repeat('^', width, text);
  }
  return text + U"\n";
}

std::u32string MarkWholeRange(std::u32string_view text, const CaretRange& range,
                              const PythonRules& rules) {
  const std::u32string dedented = Dedent(text);
  const Excerpt excerpt = MakeExcerpt(text, dedented, range);
  const std::optional<Anchor> anchor = FindAnchor(excerpt, rules);
  const bool carets = WantsCarets(excerpt, anchor.has_value(), range.any_language);

  std::u32string block;
  int64_t next = 0;
  for (const int64_t row : RowsToShow(range.lines, anchor)) {
    if (row > next) block += DecodeText(absl::StrCat("...<", row - next, " lines>...\n"));
    block.append(excerpt.rows[row]).push_back('\n');
    if (carets) block += CaretsUnder(excerpt, row, anchor, rules);
    next = row + 1;
  }
  // The rows that were left out may have been the least indented.
  block = Dedent(block);
  std::u32string indented;
  for (const std::u32string_view row : SplitLines(block)) {
    indented.append(U"    ").append(row).push_back('\n');
  }
  return indented;
}

}  // namespace treefall
