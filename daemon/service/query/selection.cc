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

using Field = FilterTerm::Field;

constexpr size_t kMaxIdDigits = 32;
constexpr size_t kMaxListedMatches = 4;

absl::Status AmbiguousIdError(const std::string& digits, const std::vector<IdMatch>& matches) {
  std::string message = absl::StrCat("the id ", digits, " is ambiguous: it matches ");
  for (size_t i = 0; i < std::min(matches.size(), kMaxListedMatches); ++i) {
    const IdMatch& match = matches[i];
    absl::StrAppend(&message, i > 0 ? ", " : "",
                    match.kind == IdMatch::Kind::kIssue ? "issue " : "report ", match.id,
                    " in project ", match.project);
  }
  absl::StrAppend(&message, matches.size() > kMaxListedMatches ? " and more" : "",
                  digits.size() == kMaxIdDigits ? "; name the project" : "; give more digits");
  return absl::InvalidArgumentError(message);
}

absl::StatusOr<IdMatch> FindOneId(QueryStore& store, const std::string& project,
                                  const std::string& input, bool only_issues) {
  TREEFALL_TRY(CheckProjectName(project));
  std::string digits = absl::AsciiStrToLower(absl::StripAsciiWhitespace(input));
  std::erase(digits, '-');
  if (digits.empty() || digits.size() > kMaxIdDigits ||
      !std::ranges::all_of(digits, absl::ascii_isxdigit)) {
    return absl::InvalidArgumentError(absl::StrCat(
        Quote(input), " is no id; give a report's 32 hex digits, an issue's 16, or their start"));
  }
  TREEFALL_ASSIGN(std::vector<IdMatch> matches,
                  store.FindIds(project, digits, kMaxListedMatches + 1));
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
  // An exact match wins: an issue's full id can be a prefix of a report's, and has no more digits.
  const auto is_exact = [&](const IdMatch& match) { return match.id == digits; };
  if (std::ranges::count_if(matches, is_exact) == 1)
    return *std::ranges::find_if(matches, is_exact);
  if (matches.size() > 1) return AmbiguousIdError(digits, matches);
  return matches.front();
}

}  // namespace

absl::StatusOr<IdMatch> ResolveId(QueryStore& store, const std::string& project,
                                  const std::string& input) {
  return FindOneId(store, project, input, /*only_issues=*/false);
}

absl::StatusOr<std::vector<IdMatch>> ResolveIds(
    QueryStore& store, const std::string& project,
    const google::protobuf::RepeatedPtrField<std::string>& input) {
  if (input.empty()) return absl::InvalidArgumentError("`ids` is empty; name a report or an issue");
  std::vector<IdMatch> matches;
  for (const std::string& id : input) {
    TREEFALL_ASSIGN(matches.emplace_back(), ResolveId(store, project, id));
  }
  return matches;
}

absl::StatusOr<Selection> Select(QueryStore& store, const std::string& project,
                                 const std::string& query, int64_t now_unix_nanos) {
  TREEFALL_TRY(CheckProjectName(project));
  TREEFALL_ASSIGN(Filter filter, ParseQuery(query, now_unix_nanos));
  const bool names_projects = std::ranges::count(filter, Field::kProject, &FilterTerm::field) > 0;
  for (FilterTerm& term : filter) {
    if (term.field != Field::kIssue) continue;
    const auto issue =
        FindOneId(store, names_projects ? "" : project, term.value, /*only_issues=*/true);
    if (absl::IsNotFound(issue.status()) || absl::IsInvalidArgument(issue.status())) {
      return TermError(term, std::string(issue.status().message()));
    }
    TREEFALL_TRY(issue.status());
    term.value = issue->id;
  }
  return Selection{project, std::move(filter)};
}

void DefaultToUnresolved(Filter& filter) {
  const auto overrides_default = [](const FilterTerm& term) {
    return term.field == Field::kStatus || (term.field == Field::kIssue && !term.negated);
  };
  if (std::ranges::any_of(filter, overrides_default)) return;
  for (const char* status : {"open", "regressed"}) {
    filter.push_back({.field = Field::kStatus, .value = status});
  }
}

}  // namespace treefall
