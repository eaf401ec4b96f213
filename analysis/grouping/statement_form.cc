#include "analysis/grouping/statement_form.h"

#include <algorithm>
#include <initializer_list>
#include <vector>

#include "absl/strings/ascii.h"
#include "analysis/grouping/key_hash.h"
#include "analysis/grouping/key_text.h"

namespace treefall {
namespace {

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

// The tokens but for those that a formatter adds when it breaks a line.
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

// The agent turns each byte of a secret into a star, and keeps its line breaks.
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

}  // namespace

StatementForm FormOfPython(std::span<const PythonToken> tokens) {
  const std::vector<PythonToken> kept = WithoutLayout(tokens);
  return {HashOf(kept), TextOf(kept)};
}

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

}  // namespace treefall
