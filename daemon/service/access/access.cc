#include "daemon/service/access/access.h"
#include <openssl/rand.h>
#include <openssl/sha.h>
#include <spdlog/spdlog.h>
#include <algorithm>
#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "common/clock.h"
#include "common/project_name.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/service/query/parser.h"

namespace treefall {
namespace {

constexpr size_t kIdBytes = 6;
constexpr size_t kLongestName = 200;
constexpr char kGivenSetting[] = "admin token given";

stored::Token RecordOf(const std::string& secret, const v1::CreateTokenRequest& request) {
  stored::Token record;
  record.set_hash(HashOf(secret));
  record.set_cookie_hash(HashOf(CookieOf(secret)));
  v1::Token& token = *record.mutable_token();
  token.set_id(absl::BytesToHexString(record.hash().substr(0, kIdBytes)));
  token.set_role(request.role());
  token.set_project(request.project());
  token.set_name(request.name());
  token.set_created_unix_nanos(NowUnixNanos());
  return record;
}

bool IsMaster(const stored::Token& record) {
  return record.token().role() == v1::Token::ROLE_ADMIN && record.token().project().empty();
}

void Log(const char* verb, const v1::Token& token) {
  spdlog::info("{} token {}, for {} of {}", verb, token.id(), RoleName(token.role()),
               token.project().empty() ? "all projects" : "project " + token.project());
}

}  // namespace

absl::StatusOr<std::unique_ptr<Access>> Access::Load(StoreParts<RecordStore, Coordinator> store,
                                                     const std::string& admin_token) {
  std::unique_ptr<Access> access(new Access(store, store));
  TREEFALL_ASSIGN(const std::string mark, GetSetting(store, kGivenSetting));
  if (!admin_token.empty()) {
    if (mark.empty()) TREEFALL_TRY(PutSetting(store, kGivenSetting, "yes"));
    v1::CreateTokenRequest request;
    request.set_role(v1::Token::ROLE_ADMIN);
    access->given_ = RecordOf(admin_token, request);
  }
  TREEFALL_TRY(access->Refresh());
  if (!access->IsOpen() && !access->given_ &&
      std::ranges::none_of(access->tokens_->live, IsMaster)) {
    spdlog::warn("every call needs a token, and no admin has one; set TREEFALLD_ADMIN_TOKEN");
  }
  return access;
}

std::shared_ptr<const Access::Tokens> Access::Snapshot() const {
  const std::lock_guard lock(mutex_);
  return tokens_;
}

absl::Status Access::Refresh() const {
  const std::lock_guard lock(refreshing_);
  return Read();
}

absl::Status Access::LookAgain(Waiting waiting) const {
  if (waiting == Waiting::kNever || !coordinator_.IsShared() || IsOpen()) return absl::OkStatus();
  // Strangers can cause no more reads than one at a time, which all that were waiting share.
  constexpr std::chrono::milliseconds kPatience(500);
  const auto asked = std::chrono::steady_clock::now();
  const std::unique_lock lock(refreshing_, kPatience);
  if (lock && (refreshed_ >= asked || Read().ok())) return absl::OkStatus();
  // A sender that is told that its token is unknown gives up. The cause is no stranger's to know.
  return absl::UnavailableError("the token cannot be checked, as ClickHouse does not answer");
}

absl::Status Access::Read() const {
  const auto start = std::chrono::steady_clock::now();
  TREEFALL_ASSIGN(std::vector<stored::Token> records, records_.List());
  std::ranges::stable_sort(
      records, {}, [](const stored::Token& record) { return record.token().created_unix_nanos(); });
  auto tokens = std::make_shared<Tokens>();
  std::ranges::copy_if(records, std::back_inserter(tokens->live),
                       [](const stored::Token& record) { return !record.is_revoked(); });
  if (given_) records.push_back(*given_);
  if (records.empty()) {
    TREEFALL_ASSIGN(const std::string mark, GetSetting(store_, kGivenSetting));
    tokens->is_open = mark.empty();
  }
  for (const stored::Token& record : records) {
    // The stored record comes first, so a token that was revoked stays so.
    tokens->by_hash.emplace(record.hash(), record);
    tokens->hash_by_cookie.emplace(record.cookie_hash(), record.hash());
  }
  refreshed_ = start;
  const std::lock_guard lock(mutex_);
  tokens_ = std::move(tokens);
  return absl::OkStatus();
}

absl::Status Access::MarkRevoked(stored::Token record) const {
  record.set_is_revoked(true);
  return records_.Put(record.hash(), record);
}

absl::StatusOr<Grant> Access::WithHash(const std::string& hash) const {
  if (IsOpen()) return Grant{v1::Token::ROLE_ADMIN};
  if (hash.empty()) return absl::UnauthenticatedError("the daemon needs a token");
  const std::shared_ptr<const Tokens> tokens = Snapshot();
  const auto found = tokens->by_hash.find(hash);
  if (found == tokens->by_hash.end()) return absl::UnauthenticatedError("the token is unknown");
  if (found->second.is_revoked()) return absl::UnauthenticatedError("the token has been revoked");
  const v1::Token& token = found->second.token();
  return Grant{token.role(), token.project(), token.name(), hash};
}

absl::StatusOr<Grant> Access::Identify(std::string_view secret, Waiting waiting) const {
  const std::string hash = secret.empty() ? "" : HashOf(secret);
  if (!hash.empty() && !Snapshot()->by_hash.contains(hash)) {
    TREEFALL_TRY(LookAgain(waiting));
  }
  return WithHash(hash);
}

absl::StatusOr<Grant> Access::IdentifyCookie(std::string_view cookie, Waiting waiting) const {
  const std::string hash = HashOf(cookie);
  if (!Snapshot()->hash_by_cookie.contains(hash)) {
    TREEFALL_TRY(LookAgain(waiting));
  }
  const std::shared_ptr<const Tokens> tokens = Snapshot();
  const auto found = tokens->hash_by_cookie.find(hash);
  return WithHash(found != tokens->hash_by_cookie.end() ? found->second : "");
}

absl::StatusOr<v1::CreateTokenResponse> Access::Create(const v1::CreateTokenRequest& request) {
  TREEFALL_TRY(CheckProjectName(request.project()));
  if (request.role() == v1::Token::ROLE_UNSPECIFIED || !v1::Token::Role_IsValid(request.role())) {
    return absl::InvalidArgumentError("`role` must be ROLE_INGEST, ROLE_READ or ROLE_ADMIN");
  }
  if (request.name().size() > kLongestName) {
    return absl::InvalidArgumentError(
        absl::StrCat("a token's name has at most ", kLongestName, " bytes"));
  }
  TREEFALL_ASSIGN(std::string secret, NewSecret(request.role(), request.project()));
  const stored::Token record = RecordOf(secret, request);
  const std::lock_guard lock(changing_);
  TREEFALL_TRY(Refresh());
  if (IsOpen() && !IsMaster(record)) {
    return absl::FailedPreconditionError(
        "once there is a token, every call needs one, so the first must be able to make the rest: "
        "run `treefall token create --role admin`, with no project");
  }
  TREEFALL_TRY(records_.Put(record.hash(), record));
  TREEFALL_TRY(Refresh());
  Log("made", record.token());
  v1::CreateTokenResponse response;
  *response.mutable_token() = record.token();
  response.set_secret(std::move(secret));
  return response;
}

absl::StatusOr<v1::ListTokensResponse> Access::List(const v1::ListTokensRequest& request) const {
  TREEFALL_TRY(Refresh());
  const std::shared_ptr<const Tokens> tokens = Snapshot();
  v1::ListTokensResponse response;
  for (const stored::Token& record : tokens->live) {
    if (request.project().empty() || request.project() == record.token().project()) {
      *response.add_tokens() = record.token();
    }
  }
  return response;
}

absl::StatusOr<v1::RevokeTokenResponse> Access::Revoke(const v1::RevokeTokenRequest& request) {
  const std::lock_guard lock(changing_);
  TREEFALL_TRY(Refresh());
  const std::shared_ptr<const Tokens> tokens = Snapshot();
  const std::string typed(absl::StripAsciiWhitespace(request.id()));
  std::vector<stored::Token> found;
  std::ranges::copy_if(tokens->live, std::back_inserter(found), [&](const stored::Token& record) {
    return (request.project().empty() || request.project() == record.token().project()) &&
           !typed.empty() &&
           (record.hash() == HashOf(typed) ||
            absl::StartsWithIgnoreCase(record.token().id(), typed));
  });
  // What was typed may be a secret, so no error quotes it.
  if (found.empty() && given_ && given_->hash() == HashOf(typed)) {
    return absl::FailedPreconditionError(
        "that token is a setting of the daemon; change admin-token there, and restart it");
  }
  if (found.empty()) {
    return absl::NotFoundError("no token has that id; `treefall token list` lists them");
  }
  if (found.size() > 1)
    return absl::InvalidArgumentError("several tokens' ids start so; give more digits");
  const auto is_other_master = [&](const auto& entry) {
    return !entry.second.is_revoked() && IsMaster(entry.second) && entry.first != found[0].hash();
  };
  if (IsMaster(found[0]) && std::ranges::none_of(tokens->by_hash, is_other_master)) {
    return absl::FailedPreconditionError(
        "that is the last admin token for all projects; make another first");
  }
  TREEFALL_TRY(MarkRevoked(found[0]));
  TREEFALL_TRY(Refresh());
  Log("revoked", found[0].token());
  v1::RevokeTokenResponse response;
  *response.mutable_token() = found[0].token();
  return response;
}

absl::Status Access::RevokeAllOf(const std::string& project) {
  const std::lock_guard lock(changing_);
  TREEFALL_TRY(Refresh());
  const std::shared_ptr<const Tokens> tokens = Snapshot();
  for (const stored::Token& record : tokens->live) {
    if (record.token().project() == project) TREEFALL_TRY(MarkRevoked(record));
  }
  return Refresh();
}

std::string BearerOf(std::string_view authorization) {
  constexpr absl::string_view kScheme = "Bearer ";
  const absl::string_view value(authorization.data(), authorization.size());
  if (!absl::StartsWithIgnoreCase(value, kScheme)) return "";
  return std::string(absl::StripAsciiWhitespace(value.substr(kScheme.size())));
}

const char* RoleName(v1::Token::Role role) {
  return role == v1::Token::ROLE_ADMIN ? "admin" : role == v1::Token::ROLE_READ ? "read" : "ingest";
}

absl::Status Grant::Check(Need need) const {
  if (need == Need::kNothing) return absl::OkStatus();
  const bool reads = need == Need::kRead || need == Need::kReadAllProjects;
  const v1::Token::Role needed = need == Need::kIngest ? v1::Token::ROLE_INGEST
                                 : reads               ? v1::Token::ROLE_READ
                                                       : v1::Token::ROLE_ADMIN;
  if (role != needed && role != v1::Token::ROLE_ADMIN) {
    return absl::PermissionDeniedError(absl::StrCat("the token is for ", RoleName(role),
                                                    ", and this needs one for ", RoleName(needed)));
  }
  if (!project.empty() && (need == Need::kReadAllProjects || need == Need::kAdminOfAllProjects)) {
    return absl::PermissionDeniedError(absl::StrCat("the token is for project ", project,
                                                    ", and this needs one for all projects"));
  }
  return absl::OkStatus();
}

absl::Status Grant::Confine(std::string& named_project) const {
  if (named_project.empty()) named_project = project;
  if (Covers(named_project)) return absl::OkStatus();
  return absl::PermissionDeniedError(
      absl::StrCat("the token is for project ", project, ", not for ", Quote(named_project)));
}

absl::Status Grant::ConfineQuery(std::string& query) const {
  if (project.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const Filter filter, ParseQuery(query, 0));
  bool has_changed = false;
  for (const FilterTerm& term : filter) {
    if (term.field != FilterTerm::Field::kProject) continue;
    if (term.negated || term.prefix || term.value != project) {
      return absl::PermissionDeniedError(
          absl::StrCat("the token is for project ", project, ", and a query may name no other"));
    }
    query.replace(term.start, term.end - term.start, term.end - term.start, ' ');
    has_changed = true;
  }
  // What is left is read again, so that all that is let through has been seen.
  return has_changed ? ConfineQuery(query) : absl::OkStatus();
}

absl::StatusOr<std::string> NewSecret(v1::Token::Role role, const std::string& project) {
  std::string random(20, '\0');
  if (RAND_bytes(reinterpret_cast<unsigned char*>(random.data()), std::ssize(random)) != 1) {
    return absl::InternalError("the system gives no random bytes");
  }
  return absl::StrCat("tf", std::string(1, RoleName(role)[0]), "_", absl::BytesToHexString(random),
                      project.empty() ? "" : "_",
                      absl::StrReplaceAll(project, {{"_", "__"}, {"-", "_d"}, {".", "_p"}}));
}

std::string HashOf(std::string_view secret) {
  std::string hash(SHA256_DIGEST_LENGTH, '\0');
  SHA256(reinterpret_cast<const unsigned char*>(secret.data()), secret.size(),
         reinterpret_cast<unsigned char*>(hash.data()));
  return hash;
}

std::string CookieOf(std::string_view secret) {
  return absl::BytesToHexString(HashOf(std::string("cookie\n").append(secret)));
}

}  // namespace treefall
