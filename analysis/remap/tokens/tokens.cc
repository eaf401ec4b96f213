#include "analysis/remap/tokens/tokens.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <limits>
#include <numeric>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "absl/strings/ascii.h"
#include "analysis/remap/tokens/alignment.h"

namespace treefall::tokens {
namespace {

constexpr std::string_view kByteOrderMark = "\xEF\xBB\xBF";
constexpr size_t kMaxDecoratedWordBytes = 80;

bool InWord(unsigned char byte) { return byte > 127 || byte == '_' || absl::ascii_isalnum(byte); }

// Converts the UTF-8 of U+0080 to U+00FF to single bytes, so a word equals its Latin-1 form.
std::string AsLatin1(std::string_view word) {
  std::string folded;
  for (size_t at = 0; at < word.size(); ++at) {
    const bool leads = (word[at] == '\xC2' || word[at] == '\xC3') && at + 1 < word.size();
    if (leads && (word[at + 1] & 0xC0) == 0x80) {
      folded += static_cast<char>((word[at] & 3) << 6 | (word[at + 1] & 0x3F));
      ++at;
    } else {
      folded += word[at];
    }
  }
  return folded;
}

// The end of the word that starts at `at`. A number includes its fraction and exponent.
size_t EndOfWord(std::string_view text, size_t at) {
  const auto digit_at = [&](size_t index) {
    return index < text.size() && absl::ascii_isdigit(text[index]);
  };
  const auto pass = [&] {
    while (at < text.size() && InWord(text[at])) ++at;
  };
  const bool is_number = digit_at(at);
  pass();
  if (!is_number) return at;
  if (digit_at(at + 1) && text[at] == '.') {
    ++at;
    pass();
  }
  if (digit_at(at + 1) && (text[at] == '-' || text[at] == '+') &&
      absl::ascii_tolower(text[at - 1]) == 'e') {
    ++at;
    pass();
  }
  return at;
}

// The canonical spelling of a number, such as "255" for "0xFF". Empty for any other word.
std::string AsDecimal(std::string_view word) {
  constexpr double kMaxInteger = 1e18;
  if (!absl::ascii_isdigit(word[0])) return "";
  std::string digits = absl::AsciiStrToLower(std::string(word));
  std::erase(digits, '_');
  const char* const last = digits.data() + digits.size();
  const auto is_all = [&](std::from_chars_result read) {
    return read.ec == std::errc() && read.ptr == last;
  };
  const int base = digits.starts_with("0x")   ? 16
                   : digits.starts_with("0o") ? 8
                   : digits.starts_with("0b") ? 2
                                              : 10;
  uint64_t integer = 0;
  if (is_all(std::from_chars(digits.data() + (base == 10 ? 0 : 2), last, integer, base))) {
    return std::to_string(integer);
  }
  double value = 0;
  if (!is_all(std::from_chars(digits.data(), last, value))) return "";
  if (value < kMaxInteger && value == std::floor(value)) {
    return std::to_string(static_cast<uint64_t>(value));
  }
  std::array<char, 32> shortest{};
  return {shortest.data(), std::to_chars(shortest.begin(), shortest.end(), value).ptr};
}

class Tokenizer {
 public:
  explicit Tokenizer(std::vector<std::string>& spellings) : spellings_(spellings) {
    for (int byte = 0; byte < kFirstWord; ++byte) spellings_.emplace_back(1, byte);
  }

  // Returns false if the text is too long.
  bool Read(std::string_view text, TokenStream& stream) {
    if (text.size() > std::numeric_limits<int32_t>::max()) return false;
    if (text.starts_with(kByteOrderMark)) text.remove_prefix(kByteOrderMark.size());
    int32_t line = 1;
    size_t line_start = 0;
    for (size_t at = 0; at < text.size();) {
      const size_t start = at;
      const unsigned char byte = text[at++];
      const char next = at < text.size() ? text[at] : '\0';
      if (byte == '\n' || (byte == '\r' && next != '\n')) {
        ++line;
        line_start = at;
      }
      // A translator escapes the line breaks of text that it puts in a string literal. Skip those.
      if (byte == '\\' && (next == 'n' || next == 'r' || next == 't')) ++at;
      if (byte <= ' ' || byte == '\\') continue;
      int32_t symbol = byte == '\'' || byte == '`' ? '"' : byte;
      if (InWord(byte)) {
        at = EndOfWord(text, start);
        symbol = Intern(text.substr(start, at - start));
      }
      if (stream.symbols.size() == kMaxAlignedTokens) return false;
      stream.symbols.push_back(symbol);
      stream.positions.push_back(
          {line, static_cast<int32_t>(start - line_start), static_cast<int32_t>(at - line_start)});
    }
    return true;
  }

 private:
  int32_t Intern(std::string_view word) {
    const auto [entry, is_new] = words_.try_emplace(word, spellings_.size());
    if (!is_new) return entry->second;
    std::string plain =
        std::ranges::all_of(word, absl::ascii_isascii) ? AsDecimal(word) : AsLatin1(word);
    if (!plain.empty()) {
      const auto [folded, is_first] = canonical_.try_emplace(std::move(plain), entry->second);
      if (!is_first) return entry->second = folded->second;
    }
    spellings_.emplace_back(word);
    return entry->second;
  }

  std::vector<std::string>& spellings_;
  absl::flat_hash_map<std::string_view, int32_t> words_;
  absl::flat_hash_map<std::string, int32_t> canonical_;
};

// The symbol of the longest known word that is `word` itself, or its prefix or suffix up to an
// underscore. Returns -1 if there is none.
int32_t StemOf(std::string_view word, const absl::flat_hash_map<std::string, int32_t>& known) {
  for (size_t size = word.size(); size > 0; --size) {
    const size_t cut = word.size() - size;
    for (const bool suffix : {true, false}) {
      if (cut > 0 && word[suffix ? cut - 1 : size] != '_') continue;
      const std::string_view stem = word.substr(suffix ? cut : 0, size);
      if (absl::ascii_isdigit(stem[0]) || (cut == 0 && size < 3)) continue;
      const auto found = known.find(absl::string_view(stem.data(), stem.size()));
      if (found != known.end()) return found->second;
    }
  }
  return -1;
}

// The first token that ends after the given line and column.
int32_t FirstPast(std::span<const TokenPosition> positions, int32_t line, int32_t column) {
  const auto found = std::ranges::partition_point(positions, [&](const TokenPosition& position) {
    return std::pair(position.line, position.end_column) <= std::pair(line, column);
  });
  return static_cast<int32_t>(found - positions.begin());
}

}  // namespace

TextPair Tokenize(std::string_view generated, std::string_view source) {
  TextPair pair;
  Tokenizer tokenizer(pair.spellings);
  // The source is read first, so that `spellings` has the source's form of each shared word.
  if (!tokenizer.Read(source, pair.source) || !tokenizer.Read(generated, pair.generated)) {
    return {.too_large = true};
  }
  return pair;
}

void JoinDecoratedWords(TextPair& pair) {
  if (pair.source.symbols.empty()) return;
  const int32_t first_new = std::max(kFirstWord, std::ranges::max(pair.source.symbols) + 1);
  absl::flat_hash_map<std::string, int32_t> known;
  for (int32_t symbol = kFirstWord; symbol < first_new; ++symbol) {
    const std::string lower = absl::AsciiStrToLower(pair.spellings[symbol]);
    const auto entry = known.try_emplace(lower, symbol).first;
    if (lower == pair.spellings[symbol]) entry->second = symbol;
  }
  std::vector<int32_t> joined(pair.symbols());
  std::iota(joined.begin(), joined.end(), 0);
  for (int32_t symbol = first_new; symbol < pair.symbols(); ++symbol) {
    if (pair.spellings[symbol].size() > kMaxDecoratedWordBytes) continue;
    const int32_t stem = StemOf(absl::AsciiStrToLower(pair.spellings[symbol]), known);
    if (stem >= 0) joined[symbol] = stem;
  }
  for (int32_t& symbol : pair.generated.symbols) symbol = joined[symbol];
}

Range TokensOfLine(std::span<const TokenPosition> positions, int32_t line) {
  return {FirstPast(positions, line, 0),
          FirstPast(positions, line, std::numeric_limits<int32_t>::max())};
}

Range TokensOf(std::span<const TokenPosition> positions, const TextSpan& span) {
  const Range line = TokensOfLine(positions, span.line);
  if (!span.column) return line;
  const int32_t begin = FirstPast(positions, span.line, *span.column);
  if (span.end_line && span.end_column) {
    int32_t end = FirstPast(positions, *span.end_line, *span.end_column);
    if (std::cmp_less(end, positions.size()) && positions[end].line == *span.end_line &&
        positions[end].column < *span.end_column) {
      ++end;
    }
    if (begin < end) return {begin, end};
  }
  return {begin, std::min(begin + 1, line.end)};
}

}  // namespace treefall::tokens
