#pragma once

#include <chrono>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>
#include "absl/container/flat_hash_map.h"
#include "absl/status/status.h"
#include "absl/status/statusor.h"
#include "storage/store.h"
#include "treefall/v1/admin.pb.h"

namespace treefall {

// What a call or a route asks of its caller.
enum class Need { kNothing, kIngest, kRead, kAdmin, kReadAllProjects, kAdminOfAllProjects };

// What one caller may do. Each refusal is PermissionDenied.
struct Grant {
  absl::Status Check(Need need) const;

  // Makes an empty name that of the token's project, and refuses any other.
  absl::Status Confine(std::string& named_project) const;
  // A query's `project:` terms win over its request's project. This blanks those that name the
  // token's, and refuses any other.
  absl::Status ConfineQuery(std::string& query) const;

  bool Covers(const std::string& name) const { return project.empty() || project == name; }

  v1::Token::Role role = v1::Token::ROLE_UNSPECIFIED;
  std::string project;  // Empty for all.
  std::string name;
  std::string hash;  // Empty where the daemon is open, and the caller needed no token.
};

// "ingest", "read" or "admin".
const char* RoleName(v1::Token::Role role);

// Knows the tokens, from memory, and does what admin.proto says of them. Any thread may call any
// method.
class Access {
 public:
  // `admin_token`, if it is not empty, is one for all projects that is not stored. `store` must
  // outlive the result.
  static absl::StatusOr<std::unique_ptr<Access>> Load(StoreParts<RecordStore, Coordinator> store,
                                                      const std::string& admin_token);

  // Reads them again, for what other daemons have done.
  absl::Status Refresh() const;

  // No token was ever made or given, so every caller may do anything.
  bool IsOpen() const { return Snapshot()->is_open; }

  // Whether a call may wait for a shared store, to learn of a token that another daemon has just
  // made.
  enum class Waiting { kAllowed, kNever };

  // Each is Unauthenticated for what is empty, unknown or revoked, and Unavailable if the store
  // cannot tell.
  absl::StatusOr<Grant> Identify(std::string_view secret,
                                 Waiting waiting = Waiting::kAllowed) const;
  absl::StatusOr<Grant> IdentifyCookie(std::string_view cookie, Waiting waiting) const;
  // For a call that lasts.
  absl::Status CheckStillHolds(const Grant& grant) const { return WithHash(grant.hash).status(); }

  // Their requests are confined already.
  absl::StatusOr<v1::CreateTokenResponse> Create(const v1::CreateTokenRequest& request);
  absl::StatusOr<v1::ListTokensResponse> List(const v1::ListTokensRequest& request) const;
  absl::StatusOr<v1::RevokeTokenResponse> Revoke(const v1::RevokeTokenRequest& request);
  absl::Status RevokeAllOf(const std::string& project);

 private:
  struct Tokens {
    bool is_open = false;
    std::vector<stored::Token> live;  // The stored ones that are not revoked, oldest first.
    absl::flat_hash_map<std::string, stored::Token> by_hash;
    absl::flat_hash_map<std::string, std::string> hash_by_cookie;
  };

  Access(RecordStore& store, Coordinator& coordinator) : store_(store), coordinator_(coordinator) {}

  std::shared_ptr<const Tokens> Snapshot() const;
  absl::Status Read() const;
  absl::Status MarkRevoked(stored::Token record) const;
  absl::Status LookAgain(Waiting waiting) const;
  absl::StatusOr<Grant> WithHash(const std::string& hash) const;

  RecordStore& store_;
  Coordinator& coordinator_;
  const Records<stored::Token> records_{store_};
  std::optional<stored::Token> given_;
  std::mutex changing_;
  mutable std::timed_mutex refreshing_;
  mutable std::chrono::steady_clock::time_point refreshed_;  // When the last good read started.
  mutable std::mutex mutex_;
  mutable std::shared_ptr<const Tokens> tokens_;
};

// The token in the value of an Authorization header; empty if it has none.
std::string BearerOf(std::string_view authorization);

absl::StatusOr<std::string> NewSecret(v1::Token::Role role, const std::string& project);

// SHA-256. A secret is random, so a slow hash would add nothing.
std::string HashOf(std::string_view secret);

// What a browser keeps in its place. Browsers send a cookie to every port of a host, and this one
// is of no use as a token.
std::string CookieOf(std::string_view secret);

}  // namespace treefall
