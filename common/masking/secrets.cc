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

bool Among(Words words, std::string_view word) { return std::ranges::count(words, word) > 0; }

constexpr size_t kShortest = 4;
constexpr size_t kShortestInsideAWord = 8;
constexpr size_t kTellingStart = 32;

size_t SlotOf(const char* start) {
  uint32_t bytes = 0;
  std::memcpy(&bytes, start, sizeof bytes);
  return bytes * 0x9e3779b1U >> 20;
}

size_t CommonStart(std::string_view a, std::string_view b) {
  return std::ranges::mismatch(a, b).in1 - a.begin();
}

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

void SecretValues::Add(std::string_view value) {
  if (value.size() < kShortest) return;
  values_.emplace(value);
  starts_.set(SlotOf(value.data()));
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
  starts_.reset();
}

void SecretValues::Find(std::string_view text, std::vector<ByteRange>& found) const {
  if (empty()) return;
  for (size_t at = 0; at + kShortest <= text.size();) {
    const size_t length = starts_[SlotOf(&text[at])] ? MatchAt(text, at) : 0;
    if (length > 0) found.push_back({at, at + length});
    at += std::max<size_t>(length, 1);
  }
}

size_t SecretValues::MatchAt(std::string_view text, size_t at) const {
  // In sorted order, the value that shares most of its start with the text is one of two.
  for (std::string_view rest = text.substr(at); rest.size() >= kShortest;) {
    const auto above = values_.upper_bound(rest);
    const std::string_view below =
        above == values_.begin() ? std::string_view() : *std::prev(above);
    const size_t shared = CommonStart(below, rest);
    const size_t most = std::max(shared, above == values_.end() ? 0 : CommonStart(*above, rest));
    if (most >= kTellingStart && rest.substr(0, most).find("://") == rest.npos) return most;
    if (shared < kShortest) break;
    if (shared == below.size()) {
      const bool alone = (at == 0 || !IsWordByte(text[at - 1])) &&
                         (at + shared == text.size() || !IsWordByte(text[at + shared]));
      if (alone || shared >= kShortestInsideAWord) return shared;
    }
    rest = rest.substr(0, std::min(shared, below.size() - 1));
  }
  return 0;
}

}  // namespace treefall
