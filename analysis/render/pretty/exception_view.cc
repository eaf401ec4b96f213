#include "analysis/render/pretty/exception_view.h"

#include <algorithm>

#include "absl/strings/numbers.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/render/pretty/snippet.h"

namespace treefall {
namespace {

// Enough bytes to fill a cell with any but contrived text.
constexpr size_t kMessageBytesPerCell = 8;

// A syntax error's full message repeats its location, which is drawn separately.
const std::string& MessageOf(const v1::Exception& exception) {
  const std::string& msg = exception.syntax_error().msg();
  return msg.empty() ? exception.message() : msg;
}

// The byte at which character `number`, counted from 1, starts.
int64_t ByteOfCharacter(std::string_view text, int64_t number) {
  size_t at = 0;
  for (; number > 1 && at < text.size(); --number) at += FirstGlyph(text.substr(at)).bytes;
  return static_cast<int64_t>(at);
}

void DrawSyntaxError(const v1::SyntaxError& error, bool carets, Page& page) {
  if (!error.has_filename() && !error.has_line() && !error.has_text()) return;
  TextLine location(Style::kAccent, error.has_filename() ? error.filename() : "<string>");
  if (error.has_line()) location.Add(Style::kAccent, ":" + error.line());
  page.WriteParagraph(location, Style::kFaint, ", which does not parse");

  v1::Source source;
  source.set_text(error.text());
  const SourceLines lines(source);
  int number = 0;
  if (!absl::SimpleAtoi(error.line(), &number) || number < 1) number = 1;
  // Text with several lines is a statement that ends on the line of the error.
  const int last = std::max(1, static_cast<int>(lines.last_line()));
  const std::string_view text = lines.Line(last);
  Snippet snippet{.lines = lines,
                  .line = last,
                  .end_line = last,
                  .context = std::min(last, number) - 1,
                  .first_number = int64_t{number} - last + 1};
  if (carets && error.offset() > 0) {
    snippet.column = ByteOfCharacter(text, error.offset());
    if (!error.has_end_line() || error.end_line() == error.line()) {
      snippet.end_column = ByteOfCharacter(text, error.end_offset());
    }
  }
  DrawSnippet(snippet, page);
  page.WriteBlankLine();
}

}  // namespace

TextLine FormatTypeName(std::string_view module, std::string_view type, Style style) {
  TextLine name;
  if (!module.empty() && module != "builtins" && module != "__main__") {
    name.Add(Style::kFaint, module).Add(Style::kFaint, ".");
  }
  return name.Add(style, type);
}

TextLine Headline(std::string_view type, std::string_view message, int width) {
  const size_t enough = kMessageBytesPerCell * width;
  TextLine line(Style::kError, type.substr(0, enough));
  if (!type.empty() && !message.empty()) line.Add(Style::kStrong, ": ");
  const std::string_view first_line = message.substr(0, enough).substr(0, message.find('\n'));
  line.Add(Style::kStrong, first_line);
  if (first_line.size() < message.size()) line.Add(Style::kFaint, " …");
  return line.Shortened(width);
}

TextLine Headline(const v1::Exception& exception, int width) {
  return Headline(exception.type(), MessageOf(exception), width);
}

void DrawException(const v1::Exception& exception, const PrettyFormatOptions& options, Page& page) {
  DrawSyntaxError(exception.syntax_error(), options.carets, page);
  const std::string& message = MessageOf(exception);
  TextLine type = FormatTypeName(exception.module(), exception.type(), Style::kError);
  page.WriteParagraph(
      type.Add(Style::kStrong, message.empty() || exception.type().empty() ? "" : ": "),
      Style::kStrong, message);

  page.PushMargin(TextLine().PadTo(2));
  if (const std::string_view suggestion = SuggestionOf(exception); !suggestion.empty()) {
    page.WriteParagraph({Style::kString, "hint: "}, Style::kPlain, suggestion);
  }
  for (const std::string& note : exception.notes()) {
    page.WriteParagraph({Style::kAccent, "note: "}, Style::kPlain, note);
  }
  if (!exception.stack_text().empty())
    page.WriteParagraph({}, Style::kPlain, exception.stack_text());
  page.PopMargin();
}

}  // namespace treefall
