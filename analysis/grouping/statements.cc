#include "analysis/grouping/statements.h"

#include <algorithm>
#include <string>

#include "analysis/grouping/key_hash.h"
#include "analysis/syntax/python_tokens.h"
#include "analysis/text/source_lines.h"

namespace treefall {
namespace {

// The text with "\n" after each of its lines and nowhere else.
std::string WithPlainLineEnds(const v1::Source& source) {
  const SourceLines lines(source);
  std::string text;
  for (int number = 1; number <= lines.size(); ++number) {
    std::string_view line = lines.Line(number);
    if (line.ends_with('\n')) line.remove_suffix(1);
    if (line.ends_with('\r')) line.remove_suffix(1);
    for (const char c : line) text.push_back(c == '\n' || c == '\r' ? ' ' : c);
    text.push_back('\n');
  }
  return text;
}

}  // namespace

StatementIndex::StatementIndex(const v1::Source& source) {
  const std::string text = WithPlainLineEnds(source);
  PythonTokenizer tokenizer(text);
  bool inside = false;
  while (const std::optional<PythonToken> token = tokenizer.Next()) {
    if (token->kind == PythonToken::Kind::kComment) continue;
    if (token->kind == PythonToken::Kind::kNewline) {
      inside = false;
      continue;
    }
    if (!inside) statements_.push_back({token->line, token->line, 0});
    inside = true;
    Statement& statement = statements_.back();
    statement.last_line = token->line + static_cast<int32_t>(std::ranges::count(token->text, '\n'));
    statement.hash = KeyHash(statement.hash).Add(token->text).value();
  }
  statements_.shrink_to_fit();
}

std::optional<uint64_t> StatementIndex::HashAt(int32_t line) const {
  const auto found = std::ranges::lower_bound(statements_, line, {}, &Statement::last_line);
  if (found == statements_.end() || found->first_line > line) return std::nullopt;
  return found->hash;
}

}  // namespace treefall
