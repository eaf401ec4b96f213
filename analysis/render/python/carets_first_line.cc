// The layout of 3.11 and 3.12, with the faults of each of their releases.

#include <algorithm>
#include <optional>

#include "analysis/render/python/carets.h"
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
  // This counts bytes, yet it indexes characters below: multibyte text can shift the anchor.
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

  // All that was stripped is taken to be indentation and one newline, so that trailing spaces
  // shift the carets left.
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

}  // namespace treefall
