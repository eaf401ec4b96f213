#include "analysis/syntax/python_tokens.h"

#include <algorithm>
#include <array>
#include <utility>

#include "absl/strings/ascii.h"
#include "analysis/syntax/python_literals.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

using TokenKind = PythonToken::Kind;

constexpr size_t kNone = std::string_view::npos;

// Sorted.
constexpr auto kKeywords = std::to_array<std::string_view>(
    {"False", "None",     "True",  "and",    "as",   "assert", "async",  "await",    "break",
     "class", "continue", "def",   "del",    "elif", "else",   "except", "finally",  "for",
     "from",  "global",   "if",    "import", "in",   "is",     "lambda", "nonlocal", "not",
     "or",    "pass",     "raise", "return", "try",  "while",  "with",   "yield"});

// The keywords that no expression holds. Sorted.
constexpr auto kStatementKeywords = std::to_array<std::string_view>(
    {"assert", "break", "class", "continue", "def", "del", "elif", "except", "finally", "global",
     "import", "nonlocal", "pass", "raise", "return", "try", "while", "with"});

// Longest first.
constexpr auto kLongOperators = std::to_array<std::string_view>(
    {"**=", "//=", "<<=", ">>=", "...", "**", "//", "<<", ">>", "<=", ">=", "==",
     "!=",  "->",  ":=",  "+=",  "-=",  "*=", "/=", "%=", "&=", "|=", "^=", "@="});
constexpr std::string_view kShortOperators = "()[]{},:;.=+-*/%&|^@<>~";

// The search for a broken f-string's end may read all the rest of the source, so after this many
// the others are read as plain strings.
constexpr int kMaxBrokenFStrings = 16;

size_t BreakSize(std::string_view text) {
  return text.starts_with("\r\n") ? 2 : text.starts_with('\n') || text.starts_with('\r') ? 1 : 0;
}

bool IsQuote(std::string_view text) { return text.starts_with('"') || text.starts_with('\''); }

// The run of `tokens` between semicolons that covers a place.
std::vector<PythonToken> BetweenSemicolons(const std::vector<PythonToken>& tokens, int line,
                                           int column) {
  std::vector<PythonToken> statement;
  for (const PythonToken& token : tokens) {
    if (token.text != ";") {
      statement.push_back(token);
    } else if (std::pair(token.line, token.column) >= std::pair(line, column)) {
      break;
    } else if (&token != &tokens.back()) {
      statement.clear();
    }
  }
  return statement;
}

}  // namespace

std::optional<PythonToken> PythonTokenizer::Next() {
  while ((at_ = source_.find_first_not_of(" \t\f", at_)) != kNone) {
    const std::string_view rest = source_.substr(at_);
    if (rest.front() == '#') {
      return Take(TokenKind::kComment,
                  std::min(source_.find_first_of("\r\n", at_), source_.size()));
    }
    const size_t backslash = rest.front() == '\\' ? 1 : 0;
    if (const size_t size = BreakSize(rest.substr(backslash)); size != 0) {
      const PythonToken newline = Take(TokenKind::kNewline, at_ + backslash + size);
      if (backslash != 0 || !BreakEndsLogicalLine(at_)) continue;
      in_logical_line_ = false;
      open_brackets_ = 0;
      return newline;
    }
    in_logical_line_ = true;
    const size_t name_end = EndOfName(source_, at_);
    const std::string_view name = source_.substr(at_, name_end - at_);
    if (IsQuote(source_.substr(name_end)) && (name.empty() || IsStringPrefix(name))) {
      return ScanString(name_end);
    }
    if (!name.empty()) return Take(TokenKind::kName, name_end);
    if (absl::ascii_isdigit(rest[rest.size() > 1 && rest.front() == '.' ? 1 : 0])) {
      const auto [end, valid] = EndOfNumber(source_, at_);
      return Take(valid ? TokenKind::kNumber : TokenKind::kError, end);
    }
    return ScanOperator();
  }
  return std::nullopt;
}

bool PythonTokenizer::BreakEndsLogicalLine(size_t next_line) const {
  if (open_brackets_ == 0) return in_logical_line_;
  const size_t start = source_.find_first_not_of(" \t\f", next_line);
  return start != kNone &&
         std::ranges::binary_search(kStatementKeywords,
                                    source_.substr(start, EndOfName(source_, start) - start));
}

PythonToken PythonTokenizer::ScanString(size_t quote) {
  const std::string_view prefix = source_.substr(at_, quote - at_);
  bool broken = false;
  if (IsFormatPrefix(prefix) && broken_f_strings_ < kMaxBrokenFStrings) {
    const auto [end, valid] = EndOfString(source_, quote, prefix);
    if (valid) return Take(TokenKind::kString, end);
    ++broken_f_strings_;
    broken = true;
  }
  const auto [end, valid] = EndOfString(source_, quote, "");
  return Take(valid && !broken ? TokenKind::kString : TokenKind::kError, end);
}

PythonToken PythonTokenizer::ScanOperator() {
  const std::string_view rest = source_.substr(at_);
  const char first = rest.front();
  if (kShortOperators.find(first) == kNone && !rest.starts_with("!=")) {
    return Take(TokenKind::kError, at_ + DecodeChar(rest).bytes);
  }
  if (first == '(' || first == '[' || first == '{') ++open_brackets_;
  if ((first == ')' || first == ']' || first == '}') && open_brackets_ > 0) --open_brackets_;
  for (const std::string_view text : kLongOperators) {
    if (text.front() == first && rest.starts_with(text)) {
      return Take(TokenKind::kOperator, at_ + text.size());
    }
  }
  return Take(TokenKind::kOperator, at_ + 1);
}

PythonToken PythonTokenizer::Take(TokenKind kind, size_t end) {
  const PythonToken token = {kind, source_.substr(at_, end - at_), at_, line_,
                             static_cast<int>(at_ - line_start_)};
  for (; at_ < end; ++at_) {
    if (BreakSize(source_.substr(at_)) == 1) {
      ++line_;
      line_start_ = at_ + 1;
    }
  }
  return token;
}

std::vector<PythonToken> TokenizePython(std::string_view source) {
  std::vector<PythonToken> tokens;
  PythonTokenizer tokenizer(source);
  while (const std::optional<PythonToken> token = tokenizer.Next()) tokens.push_back(*token);
  return tokens;
}

std::vector<PythonToken> PythonStatementAt(std::string_view source, int line,
                                           std::optional<int> column) {
  std::vector<PythonToken> tokens;
  PythonTokenizer tokenizer(source);
  int64_t last_line = 0;
  while (const std::optional<PythonToken> token = tokenizer.Next()) {
    if (tokens.empty() && token->line > line) break;
    if (token->kind == TokenKind::kNewline) {
      last_line = token->line;
      if (last_line >= line) break;
      tokens.clear();
    } else if (token->kind != TokenKind::kComment) {
      tokens.push_back(*token);
      last_line = token->line + std::ranges::count(token->text, '\n');
    }
  }
  if (last_line < line) return {};
  return column ? BetweenSemicolons(tokens, line, *column) : tokens;
}

bool IsPythonKeyword(std::string_view word) { return std::ranges::binary_search(kKeywords, word); }

}  // namespace treefall
