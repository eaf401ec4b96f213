#include "analysis/render/python/python_format.h"

#include <algorithm>
#include <cstdint>
#include <functional>
#include <optional>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/render/python/carets.h"
#include "analysis/render/python/outline.h"
#include "analysis/render/python/rules.h"
#include "analysis/render/python/stack.h"
#include "analysis/text/python_strings.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

using SyntaxCarets = PythonRules::SyntaxCarets;

// A program may give a SyntaxError any offsets, so they are clamped to this value.
constexpr int64_t kMaxOffset = 1 << 20;

// Character offsets, counted from 1.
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

// Formats what follows the frames: a syntax error's location, the type and message, and the notes.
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

using Entry = PythonOutline::Entry;

constexpr int kMaxGroupWidth = 15;
constexpr int kMaxGroupDepth = 10;

constexpr std::string_view kCauseSentence =
    "\nThe above exception was the direct cause of the following exception:\n\n";
constexpr std::string_view kContextSentence =
    "\nDuring handling of the above exception, another exception occurred:\n\n";

// The size of the first line of `text` with its break, as `str.splitlines` finds it.
size_t FirstLineSize(std::string_view text) {
  for (size_t at = 0; at < text.size();) {
    const auto [code, bytes] = DecodeChar(text.substr(at));
    at += bytes;
    if (IsPythonLineBreak(code) && !(code == '\r' && text.substr(at).starts_with('\n'))) return at;
  }
  return text.size();
}

// Prints chains of exceptions and the boxes of groups. `depth` is the number of enclosing boxes.
class Printer {
 public:
  Printer(const v1::Report& report, const PythonFormatOptions& options)
      : report_(report),
        rules_(PythonRules::For(report)),
        max_bytes_(options.max_bytes.value_or(MaxRenderedBytes(report))),
        outline_(report, rules_),
        stack_formatter_(report, rules_, options.carets),
        stacks_(report.stacks_size()),
        messages_(report.exceptions_size()) {}

  std::string Print() && {
    WriteChain(outline_.root(), 0);
    if (Full()) {
      text_.resize(max_bytes_);
      if (const size_t newline = text_.rfind('\n'); newline != std::string::npos) {
        text_.resize(newline);
      }
      absl::StrAppend(&text_, "\n[traceback cut: it is longer than ", max_bytes_, " bytes]\n");
    }
    return ToValidUtf8(text_);
  }

 private:
  bool Full() const { return text_.size() > max_bytes_; }

  void WriteChain(const Entry& last, int depth) {
    std::vector<const Entry*> chain = {&last};
    while (chain.back()->earlier) chain.push_back(&outline_.Earlier(*chain.back()));
    for (; !chain.empty() && !Full(); chain.pop_back()) {
      const Entry& entry = *chain.back();
      if (entry.earlier) Write(entry.earlier_is_cause ? kCauseSentence : kContextSentence, depth);
      if (!outline_.IsGroup(entry)) {
        WriteException(entry, "Traceback", depth, '|');
      } else if (depth > kMaxGroupDepth) {
        Write(absl::StrCat("... (max_group_depth is ", kMaxGroupDepth, ")\n"), depth);
      } else {
        // An outermost group draws a box around itself as well.
        const int group_depth = std::max(depth, 1);
        WriteException(entry, "Exception Group Traceback", group_depth, depth == 0 ? '+' : '|');
        WriteMembers(entry, group_depth);
      }
    }
  }

  void WriteException(const Entry& entry, const char* title, int depth, char title_margin) {
    const v1::Exception& exception = report_.exceptions(static_cast<int>(entry.exception));
    if (exception.has_stack()) {
      std::optional<std::string>& frames = stacks_[exception.stack()];
      if (!frames) {
        const v1::Stack& stack = report_.stacks(static_cast<int>(exception.stack()));
        frames = stack_formatter_.Format(stack, max_bytes_);
      }
      if (!frames->empty()) {
        Write(absl::StrCat(title, " (most recent call last):\n"), depth, title_margin);
      }
      Write(*frames, depth);
    }
    std::optional<std::string>& message = messages_[entry.exception];
    if (!message) message = FormatPythonMessage(exception, rules_);
    Write(*message, depth);
  }

  void WriteMembers(const Entry& group, int depth) {
    const v1::Exception& exception = report_.exceptions(static_cast<int>(group.exception));
    const int shown = std::min(exception.children_size(), kMaxGroupWidth);
    const int64_t more = int64_t{exception.children_omitted()} + exception.children_size() - shown;
    const std::string indent(2 * depth, ' ');
    const int boxes = shown + (more > 0 ? 1 : 0);
    for (int box = 0; box < boxes && !Full(); ++box) {
      absl::StrAppend(&text_, indent, box == 0 ? "+-" : "  ", "+---------------- ",
                      box < shown ? absl::StrCat(box + 1) : "...", " ----------------\n");
      closed_ = false;
      if (box < shown) {
        WriteChain(outline_.Member(group, box), depth + 1);
      } else {
        Write(absl::StrCat("and ", more, " more exception", more > 1 ? "s" : "", "\n"), depth + 1);
      }
    }
    if (!closed_) absl::StrAppend(&text_, indent, "  +------------------------------------\n");
    closed_ = true;
  }

  void Write(std::string_view text, int depth, char margin = '|') {
    if (depth == 0) {
      text_ += text;
      return;
    }
    while (!text.empty() && !Full()) {
      const size_t size = FirstLineSize(text);
      text_.append(2 * depth, ' ').append({margin, ' '}).append(text.substr(0, size));
      text.remove_prefix(size);
    }
  }

  const v1::Report& report_;
  const PythonRules rules_;
  const size_t max_bytes_;
  const PythonOutline outline_;
  PythonStackFormatter stack_formatter_;
  // Caches, so that each stack and message is formatted once however often it is printed.
  std::vector<std::optional<std::string>> stacks_;
  std::vector<std::optional<std::string>> messages_;
  std::string text_;
  // Whether a group inside the current box drew a closing line. The box then draws none of its own,
  // even if that group was only a cause of its member.
  bool closed_ = false;
};

}  // namespace

std::string FormatPython(const v1::Report& report, const PythonFormatOptions& options) {
  return report.exceptions().empty() ? "" : Printer(report, options).Print();
}

}  // namespace treefall
