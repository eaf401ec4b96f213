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
constexpr size_t kLongestDecoratedWord = 80;

bool InWord(unsigned char byte) { return byte > 127 || byte == '_' || absl::ascii_isalnum(byte); }

// The word with the UTF-8 of U+0080 to U+00FF as single bytes, so that it equals its Latin-1.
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

// Where the word at `at` ends. A number takes in its fraction and its exponent.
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

// One spelling for a number, however it was written. Empty for any other word.
std::string AsDecimal(std::string_view word) {
  constexpr double kLargestWhole = 1e18;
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
  uint64_t whole = 0;
  if (is_all(std::from_chars(digits.data() + (base == 10 ? 0 : 2), last, whole, base))) {
    return std::to_string(whole);
  }
  double value = 0;
  if (!is_all(std::from_chars(digits.data(), last, value))) return "";
  if (value < kLargestWhole && value == std::floor(value)) {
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

  // False if the text is too long.
  bool Read(std::string_view text, Stream& stream) {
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
      // Text that a translator puts in a string literal has its line breaks escaped.
      if (byte == '\\' && (next == 'n' || next == 'r' || next == 't')) ++at;
      if (byte <= ' ' || byte == '\\') continue;
      int32_t symbol = byte == '\'' || byte == '`' ? '"' : byte;
      if (InWord(byte)) {
        at = EndOfWord(text, start);
        symbol = Intern(text.substr(start, at - start));
      }
      if (stream.symbols.size() == kMostAlignedTokens) return false;
      stream.symbols.push_back(symbol);
      stream.places.push_back(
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
      const auto [folded, is_first] = respelled_.try_emplace(std::move(plain), entry->second);
      if (!is_first) return entry->second = folded->second;
    }
    spellings_.emplace_back(word);
    return entry->second;
  }

  std::vector<std::string>& spellings_;
  absl::flat_hash_map<std::string_view, int32_t> words_;
  absl::flat_hash_map<std::string, int32_t> respelled_;
};

// The symbol of the longest known word that is all of `word`, or its part before or after an
// underscore. -1 if there is none.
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

// The first token that ends after this place.
int32_t FirstPast(std::span<const Place> places, int32_t line, int32_t column) {
  const auto found = std::ranges::partition_point(places, [&](const Place& place) {
    return std::pair(place.line, place.end_column) <= std::pair(line, column);
  });
  return static_cast<int32_t>(found - places.begin());
}

}  // namespace

Pair Tokenize(std::string_view generated, std::string_view source) {
  Pair pair;
  Tokenizer tokenizer(pair.spellings);
  // The source goes first, so that a shared word has its spelling.
  if (!tokenizer.Read(source, pair.source) || !tokenizer.Read(generated, pair.generated)) {
    return {.too_large = true};
  }
  return pair;
}

void JoinDecoratedWords(Pair& pair) {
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
    if (pair.spellings[symbol].size() > kLongestDecoratedWord) continue;
    const int32_t stem = StemOf(absl::AsciiStrToLower(pair.spellings[symbol]), known);
    if (stem >= 0) joined[symbol] = stem;
  }
  for (int32_t& symbol : pair.generated.symbols) symbol = joined[symbol];
}

Range TokensOfLine(std::span<const Place> places, int32_t line) {
  return {FirstPast(places, line, 0), FirstPast(places, line, std::numeric_limits<int32_t>::max())};
}

Range TokensOf(std::span<const Place> places, const TextSpan& span) {
  const Range line = TokensOfLine(places, span.line);
  if (!span.column) return line;
  const int32_t begin = FirstPast(places, span.line, *span.column);
  if (span.end_line && span.end_column) {
    int32_t end = FirstPast(places, *span.end_line, *span.end_column);
    if (std::cmp_less(end, places.size()) && places[end].line == *span.end_line &&
        places[end].column < *span.end_column) {
      ++end;
    }
    if (begin < end) return {begin, end};
  }
  return {begin, std::min(begin + 1, line.end)};
}

}  // namespace treefall::tokens
