#include "daemon/service/query/selections.h"

#include <algorithm>

#include "common/project_name.h"
#include "common/status_macros.h"
#include "daemon/service/query/language/parse.h"
#include "daemon/service/query/resolve_id.h"

namespace treefall {

using Field = FilterTerm::Field;

absl::StatusOr<Selection> Select(QueryStore& store, const std::string& project,
                                 const std::string& query, int64_t now_unix_nanos) {
  TREEFALL_TRY(CheckProjectName(project));
  TREEFALL_ASSIGN(Filter filter, ParseQuery(query, now_unix_nanos));
  const bool names_projects = std::ranges::count(filter, Field::kProject, &FilterTerm::field) > 0;
  for (FilterTerm& term : filter) {
    if (term.field != Field::kIssue) continue;
    const auto issue = ResolveIssueId(store, names_projects ? "" : project, term.value);
    if (absl::IsNotFound(issue.status()) || absl::IsInvalidArgument(issue.status())) {
      return BlameTerm(term, std::string(issue.status().message()));
    }
    TREEFALL_TRY(issue.status());
    term.value = issue->id;
  }
  return Selection{project, std::move(filter)};
}

void PreferUnresolved(Filter& filter) {
  const auto says_which = [](const FilterTerm& term) {
    return term.field == Field::kStatus || (term.field == Field::kIssue && !term.negated);
  };
  if (std::ranges::any_of(filter, says_which)) return;
  for (const char* status : {"open", "regressed"}) {
    filter.push_back({.field = Field::kStatus, .value = status});
  }
}

}  // namespace treefall
