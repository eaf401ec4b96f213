#include "analysis/grouping/key_sources.h"
#include "analysis/text/source_lines.h"

namespace treefall {

std::string_view FileNameOf(const v1::Frame& frame) {
  std::string_view file = frame.file();
  if (file.find("://") != file.npos) file = file.substr(0, file.find_first_of("?#"));
  return file.substr(file.find_last_of("/\\") + 1);
}

bool HasPythonText(const v1::Frame& frame) {
  if (frame.language() != "python") return false;
  const std::string_view name = FileNameOf(frame);
  return name.find('.') == name.npos || frame.file().starts_with('<') ||
         SyntaxOfFile(name) == Syntax::kPython;
}

bool HasSource(const v1::Frame& frame) {
  return frame.has_line() && !frame.source().empty() &&
         frame.source_state() != v1::SOURCE_STATE_CHANGED &&
         frame.source_state() != v1::SOURCE_STATE_MISMATCHED;
}

std::optional<FrameStatement> StatementOfFrame(const v1::Frame& frame, KeySources& sources) {
  const bool is_python = frame.language() == "python";
  if (!HasSource(frame) || (is_python && !HasPythonText(frame))) return std::nullopt;
  const std::optional<Syntax> syntax =
      is_python ? Syntax::kPython : SyntaxOfFile(FileNameOf(frame));
  const ParsedSource* source = syntax ? sources.Parsed(frame.source(), *syntax) : nullptr;
  if (source == nullptr) return std::nullopt;
  const int line = LineInSource(frame);
  // Only JavaScript has a column in every runtime.
  const bool has_column = syntax == Syntax::kJavaScript && frame.has_column();
  const std::optional<size_t> index =
      source->StatementAt(line, has_column ? std::optional(frame.column()) : std::nullopt);
  if (!index) return std::nullopt;
  const SourceStatement& statement = source->statements()[*index];
  const SourceFunction* inner = has_column ? source->FunctionAt(line, frame.column()) : nullptr;
  if (inner != nullptr && !inner->body.empty() && inner->body.data() > statement.tokens.data() &&
      &inner->body.back() <= &statement.tokens.back()) {
    return FrameStatement{source, *index, inner->body, inner, true};
  }
  return FrameStatement{
      source, *index, statement.tokens,
      statement.function < 0 ? nullptr : &source->functions()[statement.function]};
}

}  // namespace treefall
