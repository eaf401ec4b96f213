#pragma once

#include <string>

#include "absl/status/status.h"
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

}  // namespace treefall
