#include "analysis/intake/masking/excerpt_masking.h"

#include <algorithm>

#include "absl/strings/str_replace.h"
#include "common/masking/echoed_input.h"
#include "common/masking/scanning.h"
#include "common/masking/source_masking.h"
#include "common/masking/text_masking.h"
#include "common/text/ascii.h"
#include "common/text/word_list.h"

namespace treefall::intake {
namespace {

void FillWithStars(size_t start, size_t end, std::string& text) {
  std::replace_if(&text[start], &text[end], [](char c) { return c != '\n'; }, '*');
}

// Masks `text` where the rules would mask `as_python`, which has the same size.
std::vector<ByteRange> MaskAs(const std::string& as_python, const SecretNames& names,
                              SecretValues& learned, std::string& text) {
  std::string masked = as_python;
  std::vector<ByteRange> literals = MaskSource(masked, names, learned);
  CopyChanges(as_python, masked, text);
  return literals;
}

std::vector<ByteRange> MaskPythonExcerpt(std::string& text, const SecretNames& names,
                                         SecretValues& learned) {
  const std::string original = text;
  std::string current = original;
  std::vector<ByteRange> literals = MaskSource(current, names, learned);
  // A statement that an agent masks must be masked here too, for both to give it the same key.
  SecretValues unused;
  MaskSource(text, names.V1(), unused);
  MergeMaskedSources(original, current, text);
  CopyChanges(original, current, text);
  // In an excerpt that starts inside a docstring, the code looks like a string.
  std::string unquoted = original;
  if (absl::StrReplaceAll({{R"(""")", "   "}, {"'''", "   "}}, &unquoted) > 0) {
    const std::vector<ByteRange> more = MaskAs(unquoted, names, learned, text);
    literals.insert(literals.end(), more.begin(), more.end());
  }
  return literals;
}

// The rules for Python fit most languages, once a few forms are spelled as in Python. The result
// has the same size.
std::string SpelledAsPython(const std::string& code) {
  std::string text = absl::StrReplaceAll(code, {{"`", "\""},
                                                {" //", " # "},
                                                {"\t//", "\t# "},
                                                {"\n//", "\n# "},
                                                {" /*", " # "},
                                                {"===", "== "},
                                                {"!==", "!= "},
                                                {" => '", " :  '"},
                                                {" => \"", " :  \""},
                                                {"const ", "      "},
                                                {"let ", "    "},
                                                {"val ", "    "},
                                                {"var ", "    "}});
  // `{token: "..."}` becomes an assignment.
  for (size_t at = text.find(':', 1); at != text.npos; at = text.find(':', at + 1)) {
    if (IsWordByte(text[at - 1]) && IsQuote(text[at + (text[at + 1] == ' ' ? 2 : 1)]))
      text[at] = '=';
  }
  return text;
}

std::vector<ByteRange> MaskOtherExcerpt(std::string& text, bool is_c, const SecretNames& names,
                                        SecretValues& learned) {
  const std::string original = SpelledAsPython(text);
  if (is_c) MaskCLiterals(text, names, learned);
  std::vector<ByteRange> literals = MaskAs(original, names, learned, text);
  // A minified line is cut anywhere, so its literals cannot be told from its code. But in
  // `token: read(name)` the value is only code.
  std::vector<ByteRange> shapes;
  FindSecretShapes(original, TextKind::kSource, names, shapes);
  for (const auto& [start, end] : shapes) {
    const std::string_view value = std::string_view(original).substr(start, end - start);
    if ((start > 0 && IsQuote(original[start - 1])) || original[end] == '@' || LooksRandom(value) ||
        value.find('\n') != value.npos) {
      FillWithStars(start, end, text);
    }
  }
  return literals;
}

}  // namespace

std::vector<ByteRange> MaskExcerpt(std::string& text, std::string_view language,
                                   const SecretNames& names, SecretValues& learned) {
  std::vector<ByteRange> literals =
      language == "python"
          ? MaskPythonExcerpt(text, names, learned)
          : MaskOtherExcerpt(text, IsListed("native c cocoa objc", language), names, learned);
  // A literal may be an SQL statement with its values.
  for (const auto& [start, end] : literals) {
    std::vector<ByteRange> values;
    FindEchoedInput(std::string_view(text).substr(start, end - start), names, values);
    for (const ByteRange value : values)
      FillWithStars(start + value.start, start + value.end, text);
  }
  return literals;
}

void CopyChanges(std::string_view before, std::string_view after, std::string& text) {
  if (before == after) return;
  for (size_t at = 0; at < text.size(); ++at) {
    if (before[at] != after[at]) text[at] = after[at];
  }
}

}  // namespace treefall::intake
