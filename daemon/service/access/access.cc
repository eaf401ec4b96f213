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

constexpr size_t kTokenIdBytes = 6;
constexpr size_t kMaxTokenNameBytes = 200;
// Set once any daemon has had an admin-token setting. From then on every call needs a token.
constexpr char kHadAdminTokenSetting[] = "admin token given";

// SHA-256 is enough: a secret is random, so a slow hash would add nothing.
std::string HashSecret(std::string_view secret) {
  std::string hash(SHA256_DIGEST_LENGTH, '\0');
  SHA256(reinterpret_cast<const unsigned char*>(secret.data()), secret.size(),
         reinterpret_cast<unsigned char*>(hash.data()));
  return hash;
}

stored::Token MakeTokenRecord(const std::string& secret, const v1::CreateTokenRequest& request) {
  stored::Token record;
  record.set_hash(HashSecret(secret));
  record.set_cookie_hash(HashSecret(CookieForSecret(secret)));
  v1::Token& token = *record.mutable_token();
  token.set_id(absl::BytesToHexString(record.hash().substr(0, kTokenIdBytes)));
  token.set_role(request.role());
  token.set_project(request.project());
  token.set_name(request.name());
  token.set_created_unix_nanos(NowUnixNanos());
  return record;
}

// Whether the token is an admin's for all projects.
bool IsGlobalAdmin(const stored::Token& record) {
  return record.token().role() == v1::Token::ROLE_ADMIN && record.token().project().empty();
}

void LogTokenChange(const char* verb, const v1::Token& token) {
  spdlog::info("{} token {}, for {} of {}", verb, token.id(), RoleName(token.role()),
               token.project().empty() ? "all projects" : "project " + token.project());
}

}  // namespace

absl::StatusOr<std::unique_ptr<Access>> Access::Load(StoreParts<RecordStore, Coordinator> store,
                                                     const std::string& admin_token) {
  std::unique_ptr<Access> access(new Access(store, store));
  TREEFALL_TRY(access->SetAdminToken(admin_token));
  return access;
}

absl::Status Access::SetAdminToken(const std::string& admin_token) {
  const std::lock_guard updating(update_mutex_);
  const std::lock_guard refreshing(refresh_mutex_);
  TREEFALL_ASSIGN(const std::string had_admin_token, GetSetting(store_, kHadAdminTokenSetting));
  std::optional<stored::Token> record;
  if (!admin_token.empty()) {
    if (had_admin_token.empty()) TREEFALL_TRY(PutSetting(store_, kHadAdminTokenSetting, "yes"));
    v1::CreateTokenRequest request;
    request.set_role(v1::Token::ROLE_ADMIN);
    record = MakeTokenRecord(admin_token, request);
  }
  configured_.swap(record);
  if (absl::Status status = Read(); !status.ok()) {
    configured_.swap(record);
    return status;
  }
  if (!IsOpen() && !configured_ && std::ranges::none_of(Snapshot()->active, IsGlobalAdmin)) {
    spdlog::warn("every call needs a token, and no admin has one; set TREEFALLD_ADMIN_TOKEN");
  }
  return absl::OkStatus();
}

std::shared_ptr<const Access::Tokens> Access::Snapshot() const {
  const std::lock_guard lock(mutex_);
  return tokens_;
}

absl::Status Access::Refresh() const {
  const std::lock_guard lock(refresh_mutex_);
  return Read();
}

absl::Status Access::RefreshForUnknownToken(Waiting waiting) const {
  if (waiting == Waiting::kNever || !coordinator_.IsShared() || IsOpen()) return absl::OkStatus();
  // Unauthenticated callers can cause only one read at a time. All who were waiting share its
  // result.
  constexpr std::chrono::milliseconds kTimeout(500);
  const auto requested_at = std::chrono::steady_clock::now();
  const std::unique_lock lock(refresh_mutex_, kTimeout);
  if (lock && (refreshed_at_ >= requested_at || Read().ok())) return absl::OkStatus();
  // A sender would give up on Unauthenticated. The store's error is hidden from unknown callers.
  return absl::UnavailableError("the token cannot be checked, as ClickHouse does not answer");
}

absl::Status Access::Read() const {
  const auto start = std::chrono::steady_clock::now();
  TREEFALL_ASSIGN(std::vector<stored::Token> records, records_.List());
  std::ranges::sort(records, {}, [](const stored::Token& record) {
    return std::pair(record.token().created_unix_nanos(), record.hash());
  });
  auto tokens = std::make_shared<Tokens>();
  std::ranges::copy_if(records, std::back_inserter(tokens->active),
                       [](const stored::Token& record) { return !record.is_revoked(); });
  if (configured_) records.push_back(*configured_);
  if (records.empty()) {
    TREEFALL_ASSIGN(const std::string had_admin_token, GetSetting(store_, kHadAdminTokenSetting));
    tokens->is_open = had_admin_token.empty();
  }
  for (const stored::Token& record : records) {
    // Stored records come before the configured token, so a revoked token stays revoked.
    tokens->by_hash.emplace(record.hash(), record);
    tokens->hash_by_cookie.emplace(record.cookie_hash(), record.hash());
  }
  refreshed_at_ = start;
  const std::lock_guard lock(mutex_);
  tokens_ = std::move(tokens);
  return absl::OkStatus();
}

absl::Status Access::MarkRevoked(stored::Token record) const {
  record.set_is_revoked(true);
  return records_.Put(record.hash(), record);
}

absl::StatusOr<Grant> Access::GrantForHash(const std::string& hash) const {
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
  const std::string hash = secret.empty() ? "" : HashSecret(secret);
  if (!hash.empty() && !Snapshot()->by_hash.contains(hash))
    TREEFALL_TRY(RefreshForUnknownToken(waiting));
  return GrantForHash(hash);
}

absl::StatusOr<Grant> Access::IdentifyCookie(std::string_view cookie, Waiting waiting) const {
  const std::string hash = HashSecret(cookie);
  if (!Snapshot()->hash_by_cookie.contains(hash)) TREEFALL_TRY(RefreshForUnknownToken(waiting));
  const std::shared_ptr<const Tokens> tokens = Snapshot();
  const auto found = tokens->hash_by_cookie.find(hash);
  return GrantForHash(found != tokens->hash_by_cookie.end() ? found->second : "");
}

absl::StatusOr<v1::CreateTokenResponse> Access::Create(const v1::CreateTokenRequest& request) {
  TREEFALL_TRY(CheckProjectName(request.project()));
  if (request.role() == v1::Token::ROLE_UNSPECIFIED || !v1::Token::Role_IsValid(request.role())) {
    return absl::InvalidArgumentError("`role` must be ROLE_INGEST, ROLE_READ or ROLE_ADMIN");
  }
  if (request.name().size() > kMaxTokenNameBytes) {
    return absl::InvalidArgumentError(
        absl::StrCat("a token's name has at most ", kMaxTokenNameBytes, " bytes"));
  }
  TREEFALL_ASSIGN(std::string secret, NewSecret(request.role(), request.project()));
  const stored::Token record = MakeTokenRecord(secret, request);
  const std::lock_guard lock(update_mutex_);
  TREEFALL_TRY(Refresh());
  if (IsOpen() && !IsGlobalAdmin(record)) {
    return absl::FailedPreconditionError(
        "once there is a token, every call needs one, so the first must be able to make the rest: "
        "run `treefall token create --role admin`, with no project");
  }
  TREEFALL_TRY(records_.Put(record.hash(), record));
  TREEFALL_TRY(Refresh());
  LogTokenChange("made", record.token());
  v1::CreateTokenResponse response;
  *response.mutable_token() = record.token();
  response.set_secret(std::move(secret));
  return response;
}

absl::StatusOr<v1::ListTokensResponse> Access::List(const v1::ListTokensRequest& request) const {
  TREEFALL_TRY(Refresh());
  const std::shared_ptr<const Tokens> tokens = Snapshot();
  v1::ListTokensResponse response;
  for (const stored::Token& record : tokens->active) {
    if (request.project().empty() || request.project() == record.token().project()) {
      *response.add_tokens() = record.token();
    }
  }
  return response;
}

absl::StatusOr<v1::RevokeTokenResponse> Access::Revoke(const v1::RevokeTokenRequest& request) {
  const std::lock_guard lock(update_mutex_);
  TREEFALL_TRY(Refresh());
  const std::shared_ptr<const Tokens> tokens = Snapshot();
  const std::string input(absl::StripAsciiWhitespace(request.id()));
  std::vector<stored::Token> found;
  std::ranges::copy_if(tokens->active, std::back_inserter(found), [&](const stored::Token& record) {
    return (request.project().empty() || request.project() == record.token().project()) &&
           !input.empty() &&
           (record.hash() == HashSecret(input) ||
            absl::StartsWithIgnoreCase(record.token().id(), input));
  });
  // The input may be a secret, so no error quotes it.
  if (found.empty() && configured_ && configured_->hash() == HashSecret(input)) {
    return absl::FailedPreconditionError(
        "that token is a setting of the daemon; change admin-token there, and restart it");
  }
  if (found.empty()) {
    return absl::NotFoundError("no token has that id; `treefall token list` lists them");
  }
  if (found.size() > 1)
    return absl::InvalidArgumentError("several token ids have that prefix; give more digits");
  const auto is_other_admin = [&](const auto& entry) {
    return !entry.second.is_revoked() && IsGlobalAdmin(entry.second) &&
           entry.first != found[0].hash();
  };
  if (IsGlobalAdmin(found[0]) && std::ranges::none_of(tokens->by_hash, is_other_admin)) {
    return absl::FailedPreconditionError(
        "that is the last admin token for all projects; make another first");
  }
  TREEFALL_TRY(MarkRevoked(found[0]));
  TREEFALL_TRY(Refresh());
  LogTokenChange("revoked", found[0].token());
  v1::RevokeTokenResponse response;
  *response.mutable_token() = found[0].token();
  return response;
}

absl::Status Access::RevokeProjectTokens(const std::string& project) {
  const std::lock_guard lock(update_mutex_);
  TREEFALL_TRY(Refresh());
  const std::shared_ptr<const Tokens> tokens = Snapshot();
  for (const stored::Token& record : tokens->active) {
    if (record.token().project() == project) TREEFALL_TRY(MarkRevoked(record));
  }
  return Refresh();
}

std::string ParseBearerToken(std::string_view authorization) {
  constexpr absl::string_view kScheme = "Bearer ";
  const absl::string_view value(authorization.data(), authorization.size());
  if (!absl::StartsWithIgnoreCase(value, kScheme)) return "";
  return std::string(absl::StripAsciiWhitespace(value.substr(kScheme.size())));
}

const char* RoleName(v1::Token::Role role) {
  return role == v1::Token::ROLE_ADMIN ? "admin" : role == v1::Token::ROLE_READ ? "read" : "ingest";
}

absl::Status Grant::Check(Permission permission) const {
  if (permission == Permission::kNone) return absl::OkStatus();
  const bool reads = permission == Permission::kRead || permission == Permission::kReadAllProjects;
  const v1::Token::Role needed = permission == Permission::kIngest ? v1::Token::ROLE_INGEST
                                 : reads                           ? v1::Token::ROLE_READ
                                                                   : v1::Token::ROLE_ADMIN;
  if (role != needed && role != v1::Token::ROLE_ADMIN) {
    return absl::PermissionDeniedError(absl::StrCat("the token is for ", RoleName(role),
                                                    ", and this needs one for ", RoleName(needed)));
  }
  if (!project.empty() && (permission == Permission::kReadAllProjects ||
                           permission == Permission::kAdminOfAllProjects)) {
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
  // Blanking a term may change how the rest parses, so check the result again.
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

std::string CookieForSecret(std::string_view secret) {
  return absl::BytesToHexString(HashSecret(std::string("cookie\n").append(secret)));
}

}  // namespace treefall
