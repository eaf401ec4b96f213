#include "analysis/render/python/message.h"

#include <algorithm>
#include <cstdint>
#include <functional>
#include <string_view>

#include "absl/strings/str_cat.h"
#include "analysis/render/python/carets.h"
#include "analysis/text/python_strings.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

using SyntaxCarets = PythonRules::SyntaxCarets;

// A program may give a SyntaxError any offsets. Larger ones than this count as this.
constexpr int64_t kMaxOffset = 1 << 20;

// In characters, from 1.
struct Offsets {
  int64_t begin;
  int64_t end;
};

// `size` counts the characters of the error's text, and `visible` those before its final newlines.
Offsets CaretOffsets(const v1::SyntaxError& error, int64_t size, int64_t visible,
                     SyntaxCarets style) {
  int64_t begin = std::clamp<int64_t>(error.offset(), -kMaxOffset, kMaxOffset + size);
  int64_t end = std::clamp<int64_t>(error.end_offset(), -kMaxOffset, kMaxOffset + size);
  if (end == 0 || style == SyntaxCarets::kOne) end = begin;
  if (style == SyntaxCarets::kOne || style == SyntaxCarets::kRange) {
    return {begin, end == begin || end == -1 ? begin + 1 : end};
  }
  if (error.has_line() != error.has_end_line() || error.line() != error.end_line()) {
    end = visible + 1;
  }
  if (size > 0 && begin > size) begin = visible + 1;
  if (size > 0 && end > size) end = visible + 1;
  return {begin, std::max(end, begin + 1)};
}

std::string FormatBadLine(const v1::SyntaxError& error, const PythonRules& rules) {
  const std::u32string text = DecodeText(error.text());
  const auto visible = std::u32string_view(text).substr(0, text.find_last_not_of('\n') + 1);
  const size_t indentation = std::min(visible.find_first_not_of(U" \n\f"), visible.size());
  const std::u32string_view shown = visible.substr(indentation);
  std::string line = absl::StrCat("    ", EncodeText(shown), "\n");

  const auto [begin, end] =
      CaretOffsets(error, std::ssize(text), std::ssize(visible), rules.syntax_carets);
  const int64_t column = begin - 1 - static_cast<int64_t>(indentation);
  if (!error.has_offset() || column < 0) return line;
  int64_t carets = std::max<int64_t>(end - begin, 0);
  std::u32string padding(shown.substr(0, column));
  if (rules.syntax_carets == SyntaxCarets::kRangeByWidth) {
    const std::u32string_view marked = shown.substr(padding.size(), carets);
    if (!marked.empty()) carets = DisplayWidth(marked, marked.size(), rules);
    padding.assign(DisplayWidth(shown, column, rules), ' ');
  } else {
    // Tabs and the like are kept, so that the carets line up however wide they are shown.
    std::ranges::replace_if(padding, std::not_fn(IsPythonSpace), ' ');
  }
  return absl::StrCat(line, "    ", EncodeText(padding), std::string(carets, '^'), "\n");
}

std::string FormatSyntaxError(const v1::Exception& exception, const std::string& type,
                              const PythonRules& rules) {
  const v1::SyntaxError& error = exception.syntax_error();
  std::string text;
  if (error.has_line()) {
    text = absl::StrCat("  File \"", error.filename().empty() ? "<string>" : error.filename(),
                        "\", line ", error.line(), "\n");
  }
  if (error.has_text()) text += FormatBadLine(error, rules);
  absl::StrAppend(&text, type, ": ", error.msg().empty() ? "<no detail available>" : error.msg(),
                  exception.suggestion());
  if (!error.has_line() && error.has_filename())
    absl::StrAppend(&text, " (", error.filename(), ")");
  return text + "\n";
}

std::string TypeName(const v1::Exception& exception, const PythonRules& rules) {
  const std::string& module = exception.module();
  const bool bare = module == "builtins" || module == "__main__" ||
                    (module.empty() && !rules.prints_empty_module);
  return bare ? exception.type() : absl::StrCat(module, ".", exception.type());
}

}  // namespace

std::string FormatPythonMessage(const v1::Exception& exception, const PythonRules& rules) {
  const std::string type = TypeName(exception, rules);
  const std::string message = exception.message() + exception.suggestion();
  std::string text = exception.has_syntax_error()
                         ? FormatSyntaxError(exception, type, rules)
                         : absl::StrCat(type, message.empty() ? "" : ": ", message, "\n");
  if (!rules.groups_and_notes) return text;
  const bool newline = !exception.notes_are_repr() || rules.newline_after_notes_repr;
  for (const std::string& note : exception.notes()) {
    absl::StrAppend(&text, note, newline ? "\n" : "");
  }
  return text;
}

}  // namespace treefall
