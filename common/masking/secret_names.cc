#include "common/masking/secret_names.h"

#include <algorithm>
#include <array>
#include <span>

#include "common/text/ascii.h"

namespace treefall {
namespace {

using Words = std::span<const std::string_view>;

// Secret wherever they stand in a name, with separators left out.
constexpr std::string_view kParts[] = {
    "password",   "passwd",     "passphrase",    "secret",        "credential", "apikey",
    "accesskey",  "privatekey", "signingkey",    "encryptionkey", "masterkey",  "sessionkey",
    "licensekey", "sessionid",  "authorization", "authkey",       "csrf",       "xsrf"};
// Secret as whole words only: "author" and "passenger" are not.
constexpr std::string_view kWords[] = {"auth", "bearer", "cookie", "cookies", "creds", "jwt",
                                       "otp",  "pass",   "pw",     "pwd",     "cvv"};
// A name that ends in one of these says something about a secret, and holds none.
constexpr std::string_view kHarmlessEndings[] = {
    "count", "dir",  "enabled", "field", "file", "index", "kind",   "len",    "length",  "limit",
    "name",  "path", "prompt",  "size",  "ttl",  "type",  "expiry", "method", "required"};
// With these, too, where the name is only perhaps secret: TOKEN_URL, auth_host.
constexpr std::string_view kPlaceEndings[] = {"endpoint", "host", "uri", "url"};

constexpr size_t kLongestName = 96;

bool Among(Words words, std::string_view word) { return std::ranges::count(words, word) > 0; }

}  // namespace

SecretNames::SecretNames(const std::vector<std::string>& extra) {
  for (const std::string& name : extra) {
    std::string joined;
    for (const char c : name) {
      if (IsLetter(c) || IsDigit(c) || c & 0x80) joined += Lower(c);
    }
    if (!joined.empty()) extra_.push_back(std::move(joined));
  }
}

Secrecy SecretNames::Match(std::string_view name) const {
  if (name.size() > kLongestName) name.remove_prefix(name.size() - kLongestName);
  std::array<char, kLongestName> letters;
  size_t size = 0;
  size_t word_start = 0;
  std::string_view last_word;
  bool secret = false;
  const auto end_word = [&] {
    std::string_view word(letters.data() + word_start, size - word_start);
    word_start = size;
    while (!word.empty() && IsDigit(word.back())) word.remove_suffix(1);
    if (word.empty()) return;
    secret = secret || word.ends_with("token") || Among(kWords, word);
    last_word = word;
  };
  for (size_t at = 0; at < name.size(); ++at) {
    const char c = name[at];
    const bool kept = IsLetter(c) || IsDigit(c) || c & 0x80;
    if (!kept || (IsUpper(c) && at > 0 && IsLower(name[at - 1]))) end_word();
    if (kept) letters[size++] = Lower(c);
  }
  end_word();

  const std::string_view joined(letters.data(), size);
  const auto is_in = [&](std::string_view part) { return joined.find(part) != joined.npos; };
  if (std::ranges::any_of(extra_, is_in)) return kSurelySecret;
  const bool sure = std::ranges::any_of(kParts, is_in) && !is_in("secretar");
  if ((!sure && !secret) || Among(kHarmlessEndings, last_word)) return kNoSecret;
  return sure ? kSurelySecret : (Among(kPlaceEndings, last_word) ? kNoSecret : kPerhapsSecret);
}

bool IsDistinctive(std::string_view value) {
  if (value.size() < 6 || value.find(' ') != value.npos) return false;
  const auto is_plain = [](char c) { return IsLetter(c) || c == '_' || c == '.'; };
  return value.size() >= 20 || !std::ranges::all_of(value, is_plain);
}

bool IsUnlikeOtherText(std::string_view value) {
  const bool is_path = value.starts_with('/') && value.find_first_of("+=") == value.npos;
  const bool is_long_word = value.size() >= 11 && value.find_first_of("_ ") == value.npos;
  return !is_path && (is_long_word || IsDistinctive(value));
}

}  // namespace treefall
