#include "common/masking/secrets.h"

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <span>

#include "common/text/ascii.h"

namespace treefall {
namespace {

using Words = std::span<const std::string_view>;

// A name is secret if it contains one of these once its separators are removed.
constexpr std::string_view kSecretSubstrings[] = {
    "password",   "passwd",     "passphrase",    "secret",        "credential", "apikey",
    "accesskey",  "privatekey", "signingkey",    "encryptionkey", "masterkey",  "sessionkey",
    "licensekey", "sessionid",  "authorization", "authkey",       "csrf",       "xsrf"};
// These count only as whole words, so that "author" and "passenger" are not secret.
constexpr std::string_view kSecretWords[] = {"auth", "bearer", "cookie", "cookies", "creds", "jwt",
                                             "otp",  "pass",   "pw",     "pwd",     "cvv"};
// A name that ends in one of these describes a secret but does not hold one.
constexpr std::string_view kHarmlessEndings[] = {
    "count", "dir",  "enabled", "field", "file", "index", "kind",   "len",    "length",  "limit",
    "name",  "path", "prompt",  "size",  "ttl",  "type",  "expiry", "method", "required"};
// The same holds for these endings if the name is only possibly secret: TOKEN_URL, auth_host.
constexpr std::string_view kAddressEndings[] = {"endpoint", "host", "uri", "url"};

bool IsNameCharacter(char c) { return IsLetter(c) || IsDigit(c) || (c & 0x80) != 0; }
bool IsAmong(Words words, std::string_view word) { return std::ranges::count(words, word) > 0; }

constexpr size_t kMinSecretBytes = 4;
constexpr size_t kMinEmbeddedSecretBytes = 8;
constexpr size_t kMinPrefixMatchBytes = 32;

size_t PrefixHash(const char* start) {
  uint32_t bytes = 0;
  std::memcpy(&bytes, start, sizeof bytes);
  return bytes * 0x9e3779b1U >> 20;
}

size_t CommonPrefixLength(std::string_view a, std::string_view b) {
  return std::ranges::mismatch(a, b).in1 - a.begin();
}

}  // namespace

SecretNames::SecretNames(const std::vector<std::string>& extra) {
  for (const std::string& name : extra) {
    std::string joined;
    for (const char c : name) {
      if (IsNameCharacter(c)) joined += Lower(c);
    }
    if (!joined.empty()) extra_.push_back(std::move(joined));
  }
}

Secrecy SecretNames::Match(std::string_view name) const {
  if (name.size() > kMaxNameBytes) name.remove_prefix(name.size() - kMaxNameBytes);
  std::array<char, kMaxNameBytes> letters;
  size_t size = 0;
  size_t word_start = 0;
  std::string_view last_word;
  bool secret = false;
  const auto end_word = [&] {
    std::string_view word(letters.data() + word_start, size - word_start);
    word_start = size;
    while (!word.empty() && IsDigit(word.back())) word.remove_suffix(1);
    if (word.empty()) return;
    secret = secret || word.ends_with("token") || IsAmong(kSecretWords, word);
    last_word = word;
  };
  for (size_t at = 0; at < name.size(); ++at) {
    const char c = name[at];
    const bool kept = IsNameCharacter(c);
    if (!kept || (IsUpper(c) && at > 0 && IsLower(name[at - 1]))) end_word();
    if (kept) letters[size++] = Lower(c);
  }
  end_word();

  const std::string_view joined(letters.data(), size);
  const auto contains = [&](std::string_view part) { return joined.find(part) != joined.npos; };
  if (std::ranges::any_of(extra_, contains)) return kSurelySecret;
  const bool sure = std::ranges::any_of(kSecretSubstrings, contains) && !contains("secretar");
  if ((!sure && !secret) || IsAmong(kHarmlessEndings, last_word)) return kNoSecret;
  return sure ? kSurelySecret : (IsAmong(kAddressEndings, last_word) ? kNoSecret : kPossiblySecret);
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

void SecretValues::Add(std::string_view value) {
  if (value.size() < kMinSecretBytes) return;
  values_.emplace(value);
  prefix_filter_.set(PrefixHash(value.data()));
}

void SecretValues::AddVariable(std::string_view variable, const SecretNames& names) {
  const size_t equals = variable.find('=');
  const std::string_view value = variable.substr(equals + 1);
  // A path, as in PWD or SSH_AUTH_SOCK, only says where a secret is.
  if (IsDistinctive(value) && !value.starts_with('/') && names.Match(variable.substr(0, equals))) {
    Add(value);
  }
}

void SecretValues::Clear() {
  if (empty()) return;
  values_.clear();
  prefix_filter_.reset();
}

void SecretValues::Find(std::string_view text, std::vector<ByteRange>& found) const {
  if (empty()) return;
  for (size_t at = 0; at + kMinSecretBytes <= text.size();) {
    const size_t length = prefix_filter_[PrefixHash(&text[at])] ? MatchAt(text, at) : 0;
    if (length > 0) found.push_back({at, at + length});
    at += std::max<size_t>(length, 1);
  }
}

size_t SecretValues::MatchAt(std::string_view text, size_t at) const {
  // The value that shares the longest prefix with the text sorts just before or just after it.
  for (std::string_view rest = text.substr(at); rest.size() >= kMinSecretBytes;) {
    const auto above = values_.upper_bound(rest);
    const std::string_view below =
        above == values_.begin() ? std::string_view() : *std::prev(above);
    const size_t shared = CommonPrefixLength(below, rest);
    const size_t longest =
        std::max(shared, above == values_.end() ? 0 : CommonPrefixLength(*above, rest));
    if (longest >= kMinPrefixMatchBytes && rest.substr(0, longest).find("://") == rest.npos)
      return longest;
    if (shared < kMinSecretBytes) break;
    if (shared == below.size()) {
      const bool is_whole_word = (at == 0 || !IsWordByte(text[at - 1])) &&
                                 (at + shared == text.size() || !IsWordByte(text[at + shared]));
      if (is_whole_word || shared >= kMinEmbeddedSecretBytes) return shared;
    }
    rest = rest.substr(0, std::min(shared, below.size() - 1));
  }
  return 0;
}

}  // namespace treefall
