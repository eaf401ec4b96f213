#include "daemon/service/access/grant.h"

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/service/query/language/parse.h"

namespace treefall {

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

}  // namespace treefall
