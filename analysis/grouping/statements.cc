#include "analysis/grouping/statements.h"

#include <algorithm>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/statement_form.h"
#include "analysis/syntax/python_tokens.h"
#include "analysis/text/source_lines.h"

namespace treefall {
namespace {

using Kind = SourceToken::Kind;

bool IsWellFormed(SourceTokens tokens) {
  int depth = 0;
  for (const SourceToken& token : tokens) {
    if (token.kind == Kind::kError) return false;
    if (token.kind != Kind::kOperator) continue;
    const char c = token.text.front();
    if (c == '(' || c == '[' || c == '{') ++depth;
    if ((c == ')' || c == ']' || c == '}') && --depth < 0) return false;
  }
  return depth == 0;
}

}  // namespace

// Consumes a source's logical lines in order, and tracks their blocks by indentation.
class StatementIndex::Builder {
 public:
  explicit Builder(StatementIndex& index) : index_(index) {}

  void Add(SourceTokens tokens) {
    if (tokens.empty()) return;
    const bool decorates = tokens[0].text == "@";
    const std::string_view word = tokens[tokens.size() > 1 && tokens[0].text == "async"].text;
    const bool defines = word == "def" || word == "class";
    const bool well_formed = IsWellFormed(tokens);
    if (!well_formed || (!decorates && !defines)) tokens_.clear();
    if (!well_formed) return;
    tokens_.insert(tokens_.end(), tokens.begin(), tokens.end());
    if (decorates) return;

    while (!blocks_.empty() && blocks_.back().column >= tokens[0].column) blocks_.pop_back();
    Block block = blocks_.empty() ? Block() : blocks_.back();
    block.column = tokens[0].column;
    if (word == "with") block.with = static_cast<int32_t>(index_.statements_.size());

    const StatementForm form = FormOfTokens(tokens_);
    const SourceToken& last = tokens.back();
    index_.statements_.push_back({tokens_[0].line, last.LastLine(), form.hash,
                                  index_.StoreText(form.text), block.class_name, block.with});
    tokens_.clear();

    if (defines) block.with = -1;
    if (word == "class" && tokens.size() > 1) {
      block.class_name = index_.StoreText(KeyText(tokens[1].text));
    }
    if (last.text == ":") blocks_.push_back(block);
  }

 private:
  struct Block {
    int column = 0;  // The indentation of the block's header.
    Text class_name;
    int32_t with = -1;
  };

  StatementIndex& index_;
  std::vector<Block> blocks_;
  // The current statement, which includes any decorators before it.
  std::vector<SourceToken> tokens_;
};

StatementIndex::StatementIndex(const v1::Source& source) {
  const SourceLines lines(source);
  lines_.reserve(lines.last_line());
  for (int number = 1; number <= lines.last_line(); ++number) {
    const StatementForm form = FormOfLine(lines.Line(number));
    lines_.push_back({form.hash, StoreText(form.text)});
  }

  const std::string text = WithPlainLineEnds(lines);
  PythonTokenizer tokenizer(text);
  Builder builder(*this);
  std::vector<SourceToken> tokens;
  while (const std::optional<SourceToken> token = tokenizer.Next()) {
    if (token->kind == Kind::kNewline) {
      builder.Add(tokens);
      tokens.clear();
    } else if (token->kind != Kind::kComment) {
      tokens.push_back(*token);
    }
  }
  builder.Add(tokens);
  statements_.shrink_to_fit();
  texts_.shrink_to_fit();
}

std::optional<Statement> StatementIndex::StatementAt(int32_t line) const {
  const LogicalLine* found = Find(line);
  return found != nullptr ? View(*found) : LineAt(line);
}

std::optional<Statement> StatementIndex::WithAt(int32_t line) const {
  const LogicalLine* found = Find(line);
  return found != nullptr && found->with >= 0 ? View(statements_[found->with]) : StatementAt(line);
}

std::optional<Statement> StatementIndex::LineAt(int32_t line) const {
  if (line < 1 || std::cmp_greater(line, lines_.size())) return std::nullopt;
  const Line& found = lines_[line - 1];
  if (found.text.size == 0) return std::nullopt;
  return Statement{found.hash, View(found.text), {}};
}

std::optional<Statement> StatementIndex::LinesFrom(int32_t line) const {
  constexpr int32_t kMaxExtraLines = 5;
  std::optional<Statement> first = LineAt(line);
  int depth = 0;
  for (int32_t more = 0; first && more <= kMaxExtraLines && (more == 0 || depth > 0); ++more) {
    const Statement next = LineAt(line + more).value_or(Statement());
    if (more > 0) first->hash = KeyHash(first->hash).Add(next.hash).value();
    for (const char c : next.text) {
      depth += c == '(' || c == '[' || c == '{' ? 1 : c == ')' || c == ']' || c == '}' ? -1 : 0;
    }
  }
  return first;
}

size_t StatementIndex::bytes() const {
  return lines_.capacity() * sizeof(Line) + statements_.capacity() * sizeof(LogicalLine) +
         texts_.capacity();
}

const StatementIndex::LogicalLine* StatementIndex::Find(int32_t line) const {
  const auto found = std::ranges::lower_bound(statements_, line, {}, &LogicalLine::last_line);
  return found == statements_.end() || found->first_line > line ? nullptr : &*found;
}

Statement StatementIndex::View(const LogicalLine& statement) const {
  return {statement.hash, View(statement.text), View(statement.class_name)};
}

std::string_view StatementIndex::View(Text text) const {
  return std::string_view(texts_).substr(text.start, text.size);
}

StatementIndex::Text StatementIndex::StoreText(std::string_view text) {
  const Text kept{static_cast<uint32_t>(texts_.size()), static_cast<uint32_t>(text.size())};
  texts_.append(text);
  return kept;
}

}  // namespace treefall
