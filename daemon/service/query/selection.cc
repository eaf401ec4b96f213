#include "daemon/service/query/selection.h"
#include <algorithm>
#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "common/project_name.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/service/query/parser.h"

namespace treefall {
namespace {

constexpr size_t kLongestId = 32;
constexpr size_t kMatchesToList = 4;

absl::Status Ambiguous(const std::string& digits, const std::vector<IdMatch>& matches) {
  std::string message = absl::StrCat("the id ", digits, " is ambiguous: it matches ");
  for (size_t i = 0; i < std::min(matches.size(), kMatchesToList); ++i) {
    const IdMatch& match = matches[i];
    absl::StrAppend(&message, i > 0 ? ", " : "",
                    match.kind == IdMatch::Kind::kIssue ? "issue " : "report ", match.id,
                    " in project ", match.project);
  }
  absl::StrAppend(&message, matches.size() > kMatchesToList ? " and more" : "",
                  digits.size() == kLongestId ? "; name the project" : "; give more digits");
  return absl::InvalidArgumentError(message);
}

absl::StatusOr<IdMatch> Resolve(QueryStore& store, const std::string& project,
                                const std::string& typed, bool only_issues) {
  TREEFALL_TRY(CheckProjectName(project));
  std::string digits = absl::AsciiStrToLower(absl::StripAsciiWhitespace(typed));
  std::erase(digits, '-');
  if (digits.empty() || digits.size() > kLongestId ||
      !std::ranges::all_of(digits, absl::ascii_isxdigit)) {
    return absl::InvalidArgumentError(absl::StrCat(
        Quote(typed), " is no id; give a report's 32 hex digits, an issue's 16, or their start"));
  }
  TREEFALL_ASSIGN(std::vector<IdMatch> matches, store.FindIds(project, digits, kMatchesToList + 1));
  if (only_issues) {
    std::erase_if(matches,
                  [](const IdMatch& match) { return match.kind != IdMatch::Kind::kIssue; });
  }
  if (matches.empty()) {
    return absl::NotFoundError(
        absl::StrCat(only_issues ? "no issue" : "no report or issue", " has the id ", digits,
                     project.empty() ? "" : " in project ", project,
                     only_issues ? "; `treefall issues is:all` lists them"
                                 : "; `treefall reports` and `treefall issues` list them"));
  }
  // An issue's whole id can also be the start of a report's, and has no more digits to give.
  const auto is_whole = [&](const IdMatch& match) { return match.id == digits; };
  if (std::ranges::count_if(matches, is_whole) == 1)
    return *std::ranges::find_if(matches, is_whole);
  if (matches.size() > 1) return Ambiguous(digits, matches);
  return matches.front();
}

}  // namespace

absl::StatusOr<IdMatch> ResolveId(QueryStore& store, const std::string& project,
                                  const std::string& typed) {
  return Resolve(store, project, typed, /*only_issues=*/false);
}

absl::StatusOr<IdMatch> ResolveIssueId(QueryStore& store, const std::string& project,
                                       const std::string& typed) {
  return Resolve(store, project, typed, /*only_issues=*/true);
}

absl::StatusOr<std::vector<IdMatch>> ResolveIds(
    QueryStore& store, const std::string& project,
    const google::protobuf::RepeatedPtrField<std::string>& typed) {
  if (typed.empty()) return absl::InvalidArgumentError("`ids` is empty; name a report or an issue");
  std::vector<IdMatch> matches;
  for (const std::string& id : typed) {
    TREEFALL_ASSIGN(matches.emplace_back(), ResolveId(store, project, id));
  }
  return matches;
}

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
