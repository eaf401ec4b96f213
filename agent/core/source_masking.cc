#include "agent/core/source_masking.h"

#include <algorithm>
#include <string_view>

namespace treefall::agent {
namespace {

constexpr size_t kShortestLiteral = 3;
constexpr std::string_view kLookUps[] = {"get",    "getenv",     "pop",       "putenv",    "set",
                                         "setenv", "setdefault", "putheader", "add_header"};

// Just enough of Python's tokens to see what a literal is given to.
struct Token {
  enum class Kind { kName, kLiteral, kComment, kSign };
  Kind kind;
  Range range;  // Of a literal, what is between its quotes.
  bool formatted = false;
};

bool IsNameByte(char c) { return IsWordByte(c) || (c & 0x80) != 0; }

// Returns the offset after the literal whose quote is at `quote`.
size_t ReadLiteral(std::string_view text, size_t quote, bool formatted,
                   std::vector<Token>& tokens) {
  const bool triple = text.substr(quote, 3) == std::string(3, text[quote]);
  const std::string_view closing = text.substr(quote, triple ? 3 : 1);
  const size_t start = quote + closing.size();
  size_t at = start;
  while (at < text.size() && !text.substr(at).starts_with(closing) &&
         (triple || text[at] != '\n')) {
    at += text[at] == '\\' ? 2 : 1;
  }
  at = std::min(at, text.size());
  tokens.push_back({Token::Kind::kLiteral, {start, at}, formatted});
  return text.substr(at).starts_with(closing) ? at + closing.size() : at;
}

std::vector<Token> Tokenize(std::string_view text) {
  std::vector<Token> tokens;
  int depth = 0;
  for (size_t at = 0; at < text.size();) {
    const char c = text[at];
    size_t end = at + 1;
    if (c == '#') {
      end = std::min(text.find('\n', at), text.size());
      tokens.push_back({Token::Kind::kComment, {at, end}});
    } else if (c == '"' || c == '\'') {
      end = ReadLiteral(text, at, false, tokens);
    } else if (IsNameByte(c)) {
      while (end < text.size() && IsNameByte(text[end])) ++end;
      const std::string_view word = text.substr(at, end - at);
      if (end < text.size() && (text[end] == '"' || text[end] == '\'') && word.size() <= 2 &&
          word.find_first_not_of("bfrtuBFRTU") == word.npos) {
        end = ReadLiteral(text, end, word.find_first_of("ftFT") != word.npos, tokens);
      } else {
        tokens.push_back({Token::Kind::kName, {at, end}});
      }
    } else if (c == '\\') {
      ++end;
    } else if (c > ' ' || (c == '\n' && depth == 0)) {
      if (c == '(' || c == '[' || c == '{') ++depth;
      if (c == ')' || c == ']' || c == '}') depth = std::max(depth - 1, 0);
      if (c != ')' && c != ']' && c != '}' && text.substr(end).starts_with('=')) ++end;
      tokens.push_back({Token::Kind::kSign, {at, end}});
    }
    at = end;
  }
  return tokens;
}

// Decides which literals hold a secret, from the tokens before them.
class LiteralJudge {
 public:
  LiteralJudge(std::string_view text, const std::vector<Token>& tokens, const SecretNames& names)
      : text_(text), tokens_(tokens), names_(names) {}

  bool HoldsSecret(int literal) const {
    int at = literal - 1;
    // Past `(`, and past a wrapper such as `SecretStr(`; but `token = env("NAME")` names a secret.
    if (Is(at, "(")) at -= Text(at - 1).starts_with("Secret") ? 2 : 1;
    if (Is(at, "==") || Is(at, "!=") || Is(at, ":=")) return IsSecretTarget(at - 1);
    if (Is(at, "=")) return IsSecretTarget(at - 1) || IsAnnotatedSecret(at - 1);
    if (Is(at, ":")) return IsSecretKey(at - 1) && (Is(at - 2, "{") || Is(at - 2, ","));
    if (Is(at, "or")) return Is(at - 1, ")") && IsSecretKey(at - 2) && IsLookUp(at - 3);
    return Is(at, ",") && IsSecretKey(at - 1) && IsLookUp(at - 2);
  }

 private:
  std::string_view Text(int at) const {
    if (at < 0) return {};
    return text_.substr(tokens_[at].range.start, tokens_[at].range.end - tokens_[at].range.start);
  }
  bool Is(int at, Token::Kind kind) const { return at >= 0 && tokens_[at].kind == kind; }
  bool Is(int at, std::string_view text) const {
    return !Is(at, Token::Kind::kLiteral) && Text(at) == text;
  }
  bool IsSecretName(int at) const { return Is(at, Token::Kind::kName) && names_.Match(Text(at)); }
  bool IsSecretKey(int at) const { return Is(at, Token::Kind::kLiteral) && names_.Match(Text(at)); }
  bool IsSecretTarget(int at) const {
    return IsSecretName(at) || (Is(at, "]") && IsSecretKey(at - 1));
  }
  bool IsLookUp(int bracket) const {
    return Is(bracket, "(") && std::ranges::count(kLookUps, Text(bracket - 1)) > 0;
  }

  // Whether `password: Optional[str]` ends at `last`.
  bool IsAnnotatedSecret(int last) const {
    constexpr int kLongestAnnotation = 12;
    int depth = 0;
    for (int at = last; at > 0 && last - at < kLongestAnnotation; --at) {
      if (Is(at, ":")) return IsSecretName(at - 1) && !Is(at - 2, "if");
      depth += (Is(at, "]") ? 1 : 0) - (Is(at, "[") ? 1 : 0);
      const bool of_a_type = !Is(at, Token::Kind::kSign) || Is(at, "[") || Is(at, "]") ||
                             Is(at, "|") || Is(at, ".") || (Is(at, ",") && depth > 0);
      if (!of_a_type) break;
    }
    return false;
  }

  const std::string_view text_;
  const std::vector<Token>& tokens_;
  const SecretNames& names_;
};

// A literal beside a secret name is often the name of a field, which is common in other text.
bool IsWorthLearning(std::string_view literal) {
  constexpr std::string_view kFieldEndings[] = {"assword", "assphrase", "uthorization",
                                                "redentials"};
  const auto is_field = [&](std::string_view ending) { return literal.substr(1) == ending; };
  return IsDistinctive(literal) ||
         (literal.size() >= 8 && literal.find_first_of("_ ") == literal.npos &&
          std::ranges::none_of(kFieldEndings, is_field));
}

// Keeps line breaks, and the expressions of a formatted literal.
bool Blank(std::string& text, Range range, bool formatted) {
  bool changed = false;
  int depth = 0;
  for (size_t at = range.start; at < range.end; ++at) {
    char& c = text[at];
    if (formatted && c == '{') ++depth;
    const bool kept = depth > 0 || c == '\n' || (c == '\\' && text[at + 1] == '\n');
    if (formatted && c == '}' && depth > 0) --depth;
    if (!kept && c != '*') {
      c = '*';
      changed = true;
    }
  }
  return changed;
}

}  // namespace

std::vector<Range> MaskSource(std::string& text, const SecretNames& names, SecretValues& learned) {
  const std::string original = text;
  const auto view = [&](Range range) {
    return std::string_view(original).substr(range.start, range.end - range.start);
  };
  const auto mask = [&](Range range, bool formatted) {
    if (IsWorthLearning(view(range))) learned.Add(view(range));
    Blank(text, range, formatted);
  };

  std::vector<Token> tokens = Tokenize(original);
  std::vector<Range> prose;
  std::vector<Range> shapes;
  for (const Token& token : tokens) {
    if (token.kind != Token::Kind::kLiteral && token.kind != Token::Kind::kComment) continue;
    prose.push_back(token.range);
    shapes.clear();
    names.FindShapes(view(token.range), SecretNames::Text::kSource, shapes);
    for (const Range shape : shapes) {
      mask({token.range.start + shape.start, token.range.start + shape.end}, token.formatted);
    }
  }

  std::erase_if(tokens, [](const Token& token) { return token.kind == Token::Kind::kComment; });
  const LiteralJudge judge(original, tokens, names);
  bool secret = false;  // Adjacent literals are one.
  for (int at = 0; at < std::ssize(tokens); ++at) {
    const Token& token = tokens[at];
    secret = token.kind == Token::Kind::kLiteral && (secret || judge.HoldsSecret(at));
    if (secret && view(token.range).size() >= kShortestLiteral) mask(token.range, token.formatted);
  }
  return prose;
}

bool MaskValuesInSource(std::string& text, const std::vector<Range>& prose,
                        const SecretValues& values) {
  if (values.empty()) return false;
  bool changed = false;
  std::vector<Range> found;
  for (const auto& [start, end] : prose) {
    found.clear();
    values.Find(std::string_view(text).substr(start, end - start), found);
    for (const Range range : found) {
      changed |= Blank(text, {start + range.start, start + range.end}, false);
    }
  }
  return changed;
}

}  // namespace treefall::agent
