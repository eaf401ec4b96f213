// Authentication and authorization: the API tokens, and what each one allows.
#pragma once

#include <chrono>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "storage/store.h"
#include "treefall/v1/admin.pb.h"

namespace treefall {

// The permission that a gRPC method or an HTTP route requires.
enum class Permission { kNone, kIngest, kRead, kAdmin, kReadAllProjects, kAdminOfAllProjects };

// What one caller may do. The methods refuse with PermissionDenied.
struct Grant {
  absl::Status Check(Permission permission) const;

  // Fills in an empty name with the token's project, and refuses any other project.
  absl::Status Confine(std::string& named_project) const;
  // A query's `project:` terms override the request's project. This method blanks out the terms
  // that name the token's project, and refuses any other `project:` term.
  absl::Status ConfineQuery(std::string& query) const;

  bool Covers(const std::string& name) const { return project.empty() || project == name; }

  v1::Token::Role role = v1::Token::ROLE_UNSPECIFIED;
  std::string project;  // Empty for all projects.
  std::string name;
  std::string hash;  // Of the token. Empty if the daemon needs no token.
};

// Returns "ingest", "read" or "admin".
const char* RoleName(v1::Token::Role role);

// Checks tokens against an in-memory copy, and implements the token methods of admin.proto.
// Thread-safe.
class Access {
 public:
  // A non-empty `admin_token` is an admin token for all projects, and is not stored. `store` must
  // outlive the result.
  static absl::StatusOr<std::unique_ptr<Access>> Load(StoreParts<RecordStore, Coordinator> store,
                                                      const std::string& admin_token);

  // Replaces the admin token that Load was given. After an error, the old one stays.
  absl::Status SetAdminToken(const std::string& admin_token);

  // Reloads the tokens, to pick up the changes of other daemons.
  absl::Status Refresh() const;

  // True if no token was ever created or configured. Every caller may then do anything.
  bool IsOpen() const { return Snapshot()->is_open; }

  // Whether a call may block on a shared store, to look for a token that another daemon has just
  // created.
  enum class Waiting { kAllowed, kNever };

  // Both fail with Unauthenticated for an empty, unknown or revoked credential, and with
  // Unavailable if the store cannot be reached.
  absl::StatusOr<Grant> Identify(std::string_view secret,
                                 Waiting waiting = Waiting::kAllowed) const;
  absl::StatusOr<Grant> IdentifyCookie(std::string_view cookie, Waiting waiting) const;
  // Lets a streaming call notice that its token has been revoked.
  absl::Status CheckStillValid(const Grant& grant) const {
    return GrantForHash(grant.hash).status();
  }

  // The caller must already have applied Grant::Confine to these requests.
  absl::StatusOr<v1::CreateTokenResponse> Create(const v1::CreateTokenRequest& request);
  absl::StatusOr<v1::ListTokensResponse> List(const v1::ListTokensRequest& request) const;
  absl::StatusOr<v1::RevokeTokenResponse> Revoke(const v1::RevokeTokenRequest& request);
  absl::Status RevokeProjectTokens(const std::string& project);

 private:
  struct Tokens {
    bool is_open = false;
    std::vector<stored::Token> active;  // Stored and not revoked, oldest first.
    absl::flat_hash_map<std::string, stored::Token> by_hash;
    absl::flat_hash_map<std::string, std::string> hash_by_cookie;
  };

  Access(RecordStore& store, Coordinator& coordinator) : store_(store), coordinator_(coordinator) {}

  std::shared_ptr<const Tokens> Snapshot() const;
  absl::Status Read() const;  // Requires `refresh_mutex_`.
  absl::Status MarkRevoked(stored::Token record) const;
  absl::Status RefreshForUnknownToken(Waiting waiting) const;
  absl::StatusOr<Grant> GrantForHash(const std::string& hash) const;

  RecordStore& store_;
  Coordinator& coordinator_;
  const Records<stored::Token> records_{store_};
  std::optional<stored::Token> configured_;  // From the admin-token setting.
  std::mutex update_mutex_;
  mutable std::timed_mutex refresh_mutex_;
  // The start of the last successful read.
  mutable std::chrono::steady_clock::time_point refreshed_at_;
  mutable std::mutex mutex_;  // Guards `tokens_`.
  mutable std::shared_ptr<const Tokens> tokens_;
};

// Returns the bearer token in an Authorization header's value, or "" if there is none.
std::string ParseBearerToken(std::string_view authorization);

// Generates a token's secret, using only characters that Sentry SDKs accept in a DSN's key:
//   tf ROLE _ 40 random hex digits [_ PROJECT]
// ROLE is i, r or a. In PROJECT, "_", "-" and "." are written "__", "_d" and "_p". Agents and the
// CLI take their default project from it. The daemon trusts only the stored record.
absl::StatusOr<std::string> NewSecret(v1::Token::Role role, const std::string& project);

// Returns the value that a browser stores instead of the secret. Browsers send a cookie to every
// port of a host, so the cookie must be useless as a token.
std::string CookieForSecret(std::string_view secret);

}  // namespace treefall
