#include "analysis/render/python/python_format.h"

#include <algorithm>
#include <cstdint>
#include <optional>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "analysis/render/python/message.h"
#include "analysis/render/python/outline.h"
#include "analysis/render/python/rules.h"
#include "analysis/render/python/stack.h"
#include "analysis/text/python_strings.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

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

// Lays out chains and the boxes of groups. A `depth` counts the boxes around what is written.
class Printer {
 public:
  Printer(const v1::Report& report, const PythonFormatOptions& options)
      : report_(report),
        rules_(PythonRules::For(report)),
        max_bytes_(options.max_bytes),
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
        const int own_depth = std::max(depth, 1);
        WriteException(entry, "Exception Group Traceback", own_depth, depth == 0 ? '+' : '|');
        WriteMembers(entry, own_depth);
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
  // Each is formatted once, however often it is printed.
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
