#include "analysis/grouping/statements.h"

#include <algorithm>
#include <cstdint>
#include <initializer_list>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/syntax/python_tokens.h"
#include "analysis/text/source_lines.h"

namespace treefall {
namespace {

// A statement without anything that a formatter or the agent's masking may change.
struct StatementForm {
  uint64_t hash = 0;
  // On one line, and shortened.
  std::string text;
};

using Kind = PythonToken::Kind;

bool IsAny(std::string_view text, std::initializer_list<std::string_view> texts) {
  return std::ranges::find(texts, text) != texts.end();
}

bool Opens(std::string_view text) { return IsAny(text, {"(", "[", "{"}); }
bool Closes(std::string_view text) { return IsAny(text, {")", "]", "}"}); }

bool StartsClause(std::string_view before) {
  if (before.ends_with('=')) return !IsAny(before, {"==", "!=", "<=", ">="});
  return IsAny(before, {",", "->", "assert", "del", "elif", "except", "for", "from", "if", "import",
                        "in", "raise", "return", "while", "with", "yield"});
}

bool EndsClause(std::string_view after) {
  return IsAny(after, {",", ":", "=", "as", "from", "in"});
}

// Removes the commas and parentheses that a formatter adds when it breaks a line.
std::vector<PythonToken> WithoutLayout(std::span<const PythonToken> tokens) {
  std::vector<PythonToken> kept;
  kept.reserve(tokens.size());
  int depth = 0;
  size_t opened = 0;  // The outermost open bracket, in `kept`.
  for (size_t at = 0; at < tokens.size(); ++at) {
    const std::string_view text = tokens[at].text;
    if (Opens(text) && depth++ == 0) opened = kept.size();
    if (Closes(text)) {
      if (kept.back().text == ",") kept.pop_back();
      if (--depth == 0 && kept[opened].text == "(" && opened + 1 < kept.size() &&
          (opened == 0 || StartsClause(kept[opened - 1].text)) &&
          (at + 1 == tokens.size() || EndsClause(tokens[at + 1].text))) {
        kept.erase(kept.begin() + opened);
        continue;
      }
    }
    kept.push_back(tokens[at]);
  }
  return kept;
}

// Collapses a masked secret to one star. The agent writes a star a byte, and keeps line breaks.
void AppendUnmasked(char c, std::string& form) {
  if ((c != '*' && c != '\n') || !form.ends_with('*')) form.push_back(c);
}

void AppendStringBody(std::string_view literal, std::string& form) {
  literal.remove_prefix(literal.find_first_of("'\""));
  const size_t quotes = literal.size() >= 6 && literal[1] == literal[0] ? 3 : 1;
  const std::string_view body = literal.substr(quotes, literal.size() - 2 * quotes);
  for (size_t at = 0; at < body.size(); ++at) {
    const bool escapes = body[at] == '\\' && at + 1 < body.size();
    if (escapes && IsAny(body.substr(at + 1, 1), {"'", "\"", "\n"})) continue;
    AppendUnmasked(body[at] == '\'' ? '"' : body[at], form);
  }
}

uint64_t HashOf(std::span<const PythonToken> tokens) {
  KeyHash hash;
  std::string form;
  for (size_t at = 0; at < tokens.size(); ++at) {
    const PythonToken& token = tokens[at];
    if (token.kind == Kind::kString) {
      form.clear();
      AppendStringBody(token.text, form);
      while (at + 1 < tokens.size() && tokens[at + 1].kind == Kind::kString) {
        AppendStringBody(tokens[++at].text, form);
      }
      hash.Add("\"").Add(form);
    } else if (token.kind == Kind::kNumber) {
      hash.Add(absl::AsciiStrToLower(std::string(token.text)));
    } else {
      hash.Add(token.text);
    }
  }
  return hash.value();
}

std::string TextOf(std::span<const PythonToken> tokens) {
  std::string text;
  for (size_t at = 0; at < tokens.size() && text.size() <= kMaxKeyTextBytes; ++at) {
    const PythonToken& token = tokens[at];
    if (at > 0) {
      const PythonToken& before = tokens[at - 1];
      if (before.offset + before.text.size() < token.offset && !Opens(before.text) &&
          !Closes(token.text) && !IsAny(token.text, {",", ":", "."})) {
        text.push_back(' ');
      }
    }
    text.append(token.text.substr(0, kMaxKeyTextBytes + 1));
  }
  std::ranges::replace(text, '\n', ' ');
  return KeyText(text);
}

bool IsWordByte(char c) {
  return absl::ascii_isalnum(c) || c == '_' || static_cast<unsigned char>(c) >= 0x80;
}

// Ignores spacing, trailing commas, parentheses around a whole clause, how strings are quoted and
// split, the case of numbers, and the length of a masked secret. `tokens` must have no comments,
// and its brackets must be balanced.
StatementForm FormOfPython(std::span<const PythonToken> tokens) {
  const std::vector<PythonToken> kept = WithoutLayout(tokens);
  return {HashOf(kept), TextOf(kept)};
}

// For a line in any language. Ignores spacing and the length of a mask. A blank line has no text.
StatementForm FormOfLine(std::string_view line) {
  std::string form;
  std::string text;
  bool spaced = false;
  for (const char c : line) {
    if (absl::ascii_isspace(c)) {
      spaced = !text.empty();
      continue;
    }
    if (spaced && IsWordByte(c) && IsWordByte(form.back())) form.push_back(' ');
    AppendUnmasked(c, form);
    if (spaced) text.push_back(' ');
    text.push_back(c);
    spaced = false;
  }
  return {KeyHash().Add(form).value(), KeyText(text)};
}

using Kind = PythonToken::Kind;

// The text with "\n" after each line, and no other line breaks.
std::string WithPlainLineEnds(const SourceLines& lines) {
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

bool IsWellFormed(std::span<const PythonToken> tokens) {
  int depth = 0;
  for (const PythonToken& token : tokens) {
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

  void Add(std::span<const PythonToken> tokens) {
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

    const StatementForm form = FormOfPython(tokens_);
    const PythonToken& last = tokens.back();
    const auto last_line = last.line + static_cast<int32_t>(std::ranges::count(last.text, '\n'));
    index_.statements_.push_back({tokens_[0].line, last_line, form.hash,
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
  std::vector<PythonToken> tokens_;
};

StatementIndex::StatementIndex(const v1::Source& source) {
  const SourceLines lines(source);
  lines_.reserve(lines.size());
  for (int number = 1; number <= lines.size(); ++number) {
    const StatementForm form = FormOfLine(lines.Line(number));
    lines_.push_back({form.hash, StoreText(form.text)});
  }

  const std::string text = WithPlainLineEnds(lines);
  PythonTokenizer tokenizer(text);
  Builder builder(*this);
  std::vector<PythonToken> tokens;
  while (const std::optional<PythonToken> token = tokenizer.Next()) {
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
