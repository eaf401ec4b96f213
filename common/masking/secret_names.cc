// The rules that SecretNames applies to a name.
#include <algorithm>
#include <array>
#include <cstdint>
#include <span>

#include "common/masking/secrets.h"
#include "common/text/ascii.h"
#include "common/text/word_list.h"

namespace treefall {
namespace {

// A list of words, separated by spaces, with a filter that rejects most other words at once.
class WordList {
 public:
  constexpr explicit WordList(std::string_view words) : words_(words) {
    for (size_t at = 0, end = 0; at < words.size(); at = end + 1) {
      end = at;
      while (end < words.size() && words[end] != ' ') ++end;
      filter_[Hash(words.substr(at, end - at))] = true;
    }
  }

  bool Has(std::string_view word) const { return filter_[Hash(word)] && IsListed(words_, word); }

 private:
  static constexpr size_t kFilterSize = 2048;

  static constexpr size_t Hash(std::string_view word) {
    size_t hash = 0;
    for (const char c : word) hash = hash * 31 + static_cast<unsigned char>(c);
    return hash % kFilterSize;
  }

  std::string_view words_;
  std::array<bool, kFilterSize> filter_{};
};

// Has a bit for each letter, whatever its case. Other characters may set more bits.
constexpr uint32_t LettersOf(std::string_view text) {
  uint32_t bits = 0;
  for (const char c : text) bits |= uint32_t{1} << (c & 31);
  return bits;
}

// Issue keys depend on the next four lists, so add new words to the lists after them.

// A name is secret if it contains one of these once its separators are removed.
constexpr std::string_view kSecretSubstrings[] = {
    "password",   "passwd",     "passphrase",    "secret",        "credential", "apikey",
    "accesskey",  "privatekey", "signingkey",    "encryptionkey", "masterkey",  "sessionkey",
    "licensekey", "sessionid",  "authorization", "authkey",       "csrf",       "xsrf"};
// These count only as whole words, so that "author" and "passenger" are not secret.
constexpr std::string_view kSecretWords[] = {"auth", "bearer", "cookie", "cookies", "creds", "jwt",
                                             "otp",  "pass",   "pw",     "pwd",     "cvv"};
// A name that ends in one of these describes a secret but does not hold one.
constexpr WordList kHarmlessEndings(
    "count dir enabled field file index kind len length limit name path prompt size ttl type "
    "expiry method required");
// The same holds for these endings if the name is only possibly secret: TOKEN_URL, auth_host.
constexpr std::string_view kAddressEndings = "endpoint host uri url";

// More last words that say something about a secret. Their plurals count too.
constexpr WordList kFactEndings(
    "status state result outcome reason error failure message msg warning label title description "
    "hint help at on in until since after before date time timestamp ts datetime expires expire "
    "expiration exp iat nbf lifetime lifespan age timeout duration interval period deadline leeway "
    "window latency ms second sec minute hour day week month year rate ratio percent percentage "
    "pct score strength entropy complexity threshold total sum avg mean average min max amount "
    "cost price budget usage balance quota attempt retries tries num idx offset position pos "
    "version level mode policy rule scheme provider backend strategy algorithm alg issuer audience "
    "scope role realm domain region port format pattern regex encoding class cls model schema "
    "source location filename filepath folder directory arn owner user username email flag ok "
    "valid invalid present missing exists active secure httponly samesite consent expired "
    "changed created updated modified rotated revoked issued verified validated used failed "
    "succeeded disabled allowed denied needed configured supported remaining left currency symbol");
// First words that make a name a question or a quantity: has_password, num_secrets.
constexpr WordList kFactBeginnings(
    "has have is was are can should must needs need use uses require requires allow enable "
    "disable skip show hide num max min total");
// What comes before `token` or `pass` when it is not a credential.
constexpr std::string_view kOtherTokens =
    "eos bos pad unk sep cls mask start end stop cancel cancellation lexer parser per";
constexpr std::string_view kOtherPasses =
    "first second third last next single multi render forward backward compiler boarding season "
    "day low high band per";

// What comes before `key` when the key is a credential, and when it is not.
constexpr WordList kSecretKeys(
    "stripe aws openai anthropic azure gcp google gemini github gitlab slack twilio sendgrid "
    "mailgun mailchimp postmark datadog algolia cloudflare firebase supabase paypal braintree "
    "adyen razorpay shopify heroku mapbox cohere mistral groq pinecone huggingface recaptcha "
    "ssh gpg pgp rsa aes hmac fernet tls ssl crypto cipher decryption encrypt decrypt sign priv "
    "webhook deploy consumer subscription licence recovery activation preshared");
constexpr WordList kOtherKeys(
    "cache sort primary partition foreign unique composite natural surrogate hash range row "
    "column index lookup dict map group order shard routing idempotency dedup dedupe object s3 "
    "blob file redis lock public pub publishable site translation message issue");

// Each name that a built-in rule accepts contains one of kSecretSubstrings, of kSecretWords, or of
// these.
constexpr std::string_view kOtherStems[] = {"token", "key", "code", "cvc", "sig"};

// The letters of each of those, in that order. A name that lacks one need not be searched.
constexpr auto kLettersOfStems = [] {
  std::array<uint32_t,
             std::size(kSecretSubstrings) + std::size(kSecretWords) + std::size(kOtherStems)>
      letters{};
  size_t size = 0;
  for (const std::string_view stem : kSecretSubstrings) letters[size++] = LettersOf(stem);
  for (const std::string_view stem : kSecretWords) letters[size++] = LettersOf(stem);
  for (const std::string_view stem : kOtherStems) letters[size++] = LettersOf(stem);
  return letters;
}();

bool IsNameCharacter(char c) { return IsLetter(c) || IsDigit(c) || (c & 0x80) != 0; }

// A name in lower case, split at its separators and where a capital follows a small letter.
class NameWords {
 public:
  explicit NameWords(std::string_view name) {
    name.remove_prefix(name.size() - std::min(name.size(), SecretNames::kMaxNameBytes));
    for (size_t at = 0; at < name.size(); ++at) {
      const char c = name[at];
      const bool kept = IsNameCharacter(c);
      if (!kept || (IsUpper(c) && at > 0 && IsLower(name[at - 1]))) EndWord();
      if (kept) letters_[size_++] = Lower(c);
    }
    EndWord();
  }
  NameWords(const NameWords&) = delete;

  std::string_view joined() const { return {letters_.data(), size_}; }
  bool Contains(std::string_view part) const { return joined().find(part) != part.npos; }

  // These words have no trailing digits, and are empty if the name has too few.
  std::string_view first() const { return first_; }
  std::string_view before_last() const { return before_last_; }
  std::string_view last() const { return last_; }

  Secrecy Mentions() const {
    const uint32_t letters = LettersOf(joined());
    for (size_t at = 0; at < std::size(kSecretSubstrings); ++at) {
      if ((kLettersOfStems[at] & ~letters) == 0 && Contains(kSecretSubstrings[at]) &&
          !Contains("secretar")) {
        return kSurelySecret;
      }
    }
    return secret_words_ > 0 ? kPossiblySecret : kNoSecret;
  }
  int secret_words() const { return secret_words_; }

 private:
  void EndWord() {
    std::string_view word(letters_.data() + word_start_, size_ - word_start_);
    word_start_ = size_;
    while (!word.empty() && IsDigit(word.back())) word.remove_suffix(1);
    if (word.empty()) return;
    if (word.ends_with("token") || std::ranges::count(kSecretWords, word) > 0) ++secret_words_;
    if (first_.empty()) first_ = word;
    before_last_ = last_;
    last_ = word;
  }

  std::array<char, SecretNames::kMaxNameBytes> letters_;
  size_t size_ = 0, word_start_ = 0;
  std::string_view first_, before_last_, last_;
  int secret_words_ = 0;
};

struct NameVerdict {
  Secrecy secrecy = kNoSecret;
  bool is_ambiguous = false;  // The value decides.
};
constexpr NameVerdict kAmbiguousName = {kNoSecret, true};

Secrecy MatchV1(const NameWords& name, Secrecy secrecy) {
  const bool is_harmless = !secrecy || kHarmlessEndings.Has(name.last()) ||
                           (secrecy == kPossiblySecret && IsListed(kAddressEndings, name.last()));
  return is_harmless ? kNoSecret : secrecy;
}

bool IsFact(std::string_view word) {
  const auto listed = [](std::string_view form) {
    return kFactEndings.Has(form) || kHarmlessEndings.Has(form);
  };
  return listed(word) || (word.ends_with('s') && listed(word.substr(0, word.size() - 1)));
}

// Judges a name that has none of the words that always suggest a secret.
NameVerdict JudgeOtherName(const NameWords& name) {
  const std::string_view last = name.last(), before = name.before_last();
  if (last == "key" || last == "keys") {
    if (before.empty() || kOtherKeys.Has(before) || name.Contains("s3key")) return {};
    // STRIPE_LIVE_KEY names its service first.
    if (kSecretKeys.Has(before) || kSecretKeys.Has(name.first())) {
      return {kPossiblySecret};
    }
    return kAmbiguousName;
  }
  if (last.ends_with("key")) {
    const std::string_view owner = last.substr(0, last.size() - 3);
    if (kSecretKeys.Has(owner) || owner == "pass") return {kPossiblySecret};
    return kOtherKeys.Has(owner) ? NameVerdict() : kAmbiguousName;
  }
  if (last == "passcode" || last == "cvc" || last == "totp" ||
      (last == "tokens" && IsListed("access refresh api", before))) {
    return {kPossiblySecret};
  }
  return last == "signature" || last == "sig" || last == "code" ? kAmbiguousName : NameVerdict();
}

NameVerdict JudgeWords(const NameWords& name) {
  const Secrecy mentioned = name.Mentions();
  if (!mentioned) return JudgeOtherName(name);
  const std::string_view last = name.last(), before = name.before_last();
  if (!MatchV1(name, mentioned)) return {};
  // PASSWORD_EMAIL is the password of the email account, but `auth_email` is an address.
  if (IsListed("user email owner before after in", last) &&
      IsListed("password passwd pass pw pwd", before)) {
    return {mentioned};
  }
  // In `password_for_user`, the last word is not what the name holds.
  if (IsFact(last) && !IsListed("for of from with", before)) return kAmbiguousName;
  if (kFactBeginnings.Has(name.first())) return kAmbiguousName;
  // Vault's `secret_id` is a credential, as a session's id is.
  if ((last == "id" || last == "ids") && !IsListed("session sess secret key", before)) {
    return kAmbiguousName;
  }
  if (mentioned == kPossiblySecret && name.secret_words() == 1) {
    if (last == "token" && IsListed(kOtherTokens, before)) return {};
    if (last == "pass" && IsListed(kOtherPasses, before)) return {};
    if (name.first() == "pass" && !before.empty() &&
        !IsListed("code key hash value str text confirm new old", last)) {
      return kAmbiguousName;
    }
  }
  return {mentioned};
}

// The last part of a dotted name decides, unless it says too little: `session.id`, `secrets.db`.
NameVerdict JudgeName(std::string_view name) {
  const size_t dot = name.rfind('.');
  if (dot == name.npos) return JudgeWords(NameWords(name));
  const NameWords part(name.substr(dot + 1));
  const size_t parent_at = name.substr(0, dot).rfind('.') + 1;
  if (part.last().empty() || IsListed("id key value data raw hash header code", part.joined())) {
    return JudgeWords(NameWords(name.substr(parent_at)));
  }
  const NameVerdict own = JudgeWords(part);
  if (own.secrecy || IsFact(part.last())) return own;
  const NameWords parent(name.substr(parent_at, dot - parent_at));
  const Secrecy inherited = JudgeWords(parent).secrecy;
  if (!inherited) return own;
  const bool holds_secrets = parent.last() == "cookies" ||
                             (inherited == kSurelySecret && parent.last() != "authorization");
  return holds_secrets ? NameVerdict{kPossiblySecret} : kAmbiguousName;
}

std::vector<std::string> JoinedNames(const std::vector<std::string>& names) {
  std::vector<std::string> all;
  for (const std::string& name : names) {
    const NameWords words(name);
    if (!words.joined().empty()) all.emplace_back(words.joined());
  }
  return all;
}

// `user_token` exempts `extra.user_token` too.
bool IsExempt(std::span<const std::string> exempt, std::string_view name) {
  if (exempt.empty()) return false;
  return std::ranges::count(exempt, NameWords(name).joined()) > 0 ||
         std::ranges::count(exempt, NameWords(name.substr(name.rfind('.') + 1)).joined()) > 0;
}

}  // namespace

SecretNames::SecretNames(const std::vector<std::string>& extra,
                         const std::vector<std::string>& exempt)
    : extra_(JoinedNames(extra)), exempt_(JoinedNames(exempt)) {}

SecretNames SecretNames::V1() const {
  SecretNames names;
  names.extra_ = extra_;
  names.is_v1_ = true;
  return names;
}

bool SecretNames::MayMatch(std::string_view name) const {
  const uint32_t missing = ~LettersOf(name);
  int stems = 0;
  for (const uint32_t letters : kLettersOfStems) stems += (letters & missing) == 0 ? 1 : 0;
  return stems > 0 || !extra_.empty();
}

Secrecy SecretNames::Match(std::string_view name) const { return Match(name, {}); }

Secrecy SecretNames::Match(std::string_view name, std::string_view value) const {
  if (!MayMatch(name) || IsExempt(exempt_, name)) return kNoSecret;
  if (is_v1_ || !extra_.empty()) {
    const NameWords words(name);
    const auto contains = [&](std::string_view part) { return words.Contains(part); };
    if (std::ranges::any_of(extra_, contains)) return kSurelySecret;
    if (is_v1_) return MatchV1(words, words.Mentions());
  }
  const NameVerdict verdict = JudgeName(name);
  return verdict.is_ambiguous && LooksRandom(Unquoted(value)) ? kPossiblySecret : verdict.secrecy;
}

bool SecretNames::ExplainsValue(std::string_view name) const {
  return IsExempt(exempt_, name) ||
         IsListed("id ids uuid pk at ts time timestamp ns us nanos micros seed sha commit digest",
                  NameWords(name).last());
}

}  // namespace treefall
