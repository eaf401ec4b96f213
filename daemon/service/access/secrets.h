// A token's secret, which has only what a Sentry SDK takes as the key of a DSN:
//   tf ROLE _ 40 random hex digits [_ PROJECT]
// ROLE is i, r or a. In PROJECT, "_", "-" and "." are written "__", "_d" and "_p". Agents and the
// CLI read it for their default project; the daemon believes only its own record.
#pragma once

#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "treefall/v1/admin.pb.h"

namespace treefall {

absl::StatusOr<std::string> NewSecret(v1::Token::Role role, const std::string& project);

// SHA-256. A secret is random, so a slow hash would add nothing.
std::string HashOf(std::string_view secret);

// What a browser keeps in its place. Browsers send a cookie to every port of a host, and this one
// is of no use as a token.
std::string CookieOf(std::string_view secret);

}  // namespace treefall
