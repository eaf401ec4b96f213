#include "storage/clickhouse/read/search.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/search_text.h"
#include "storage/model/records.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

constexpr size_t kStacksAtOnce = 1000;

// Replaces the issue in each `issue:` term with its merge root.
void ResolveMergeRoots(const std::vector<Project>& projects, Filter& filter) {
  for (FilterTerm& term : filter) {
    if (term.field != Field::kIssue) continue;
    const uint64_t issue = IssueIdOf(term.value);
    for (const Project& project : projects) {
      if (project.Find<IssueFact>(issue) != nullptr)
        term.value = IssueIdText(project.MergeRootOf(issue));
    }
  }
}

// The SQL equivalent of Clause::Allows.
std::string ClauseCondition(const Clause& clause, const std::string& value) {
  std::vector<std::string> terms;
  terms.reserve(clause.terms.size());
  for (const Clause::Term& term : clause.terms) {
    terms.push_back(!term.prefix ? absl::StrCat(value, " = ", Quoted(term.value))
                    : term.value.empty()
                        ? absl::StrCat("notEmpty(", value, ")")
                        : absl::StrCat("substring(", value, ", 1, ", term.value.size(),
                                       ") = ", Quoted(term.value)));
  }
  return absl::StrCat(clause.negated ? "NOT (" : "(", AnyOf(terms), ")");
}

bool NeedsBodyCheck(const BodyCheck& check, size_t clause) {
  return std::ranges::count(check.words, clause, &BodyCheck::Words::clause) > 0;
}

}  // namespace

std::string TagValue(const std::string& name) {
  return absl::StrCat("tag_values[indexOf(tag_names, ", Quoted(name), ")]");
}

absl::StatusOr<Search> Search::Start(const View& view, const Selection& selection, Mode mode) {
  const std::vector<Project> projects = Project::AllIn(view.catalog());
  Filter filter = selection.filter;
  ResolveMergeRoots(projects, filter);
  Search search(view, filter);
  for (const Project& project : projects) {
    if (search.filter_.AllowsProject(project.name(), selection.project)) {
      TREEFALL_TRY(search.AddCandidates(
          search.projects_.emplace(project.key(), project).first->second, mode));
    }
  }
  return search;
}

absl::Status Search::AddCandidates(const Project& project, Mode mode) {
  const bool checks_issues = filter_.NeedsIssues();
  TREEFALL_ASSIGN(const auto named, StacksThatMayMatch(project));
  std::vector<Pattern> to_read;
  for (const Pattern& pattern : project.Patterns()) {
    if (!filter_.Allows(Field::kRelease, pattern.fact->release()) ||
        !filter_.Allows(Field::kEnvironment, pattern.fact->environment()) ||
        (checks_issues && mode == Mode::kByReport &&
         !filter_.AllowsIssues(project.IssuesOf(*pattern.fact).states))) {
      continue;
    }
    if (named.contains(pattern.fact->stacks())) {
      to_read.push_back(pattern);
    } else {
      TREEFALL_TRY(Consider(project, pattern, nullptr, mode));
    }
  }
  std::ranges::sort(to_read, {}, [](const Pattern& pattern) { return pattern.fact->stacks(); });
  for (std::span rest(to_read); !rest.empty();) {
    const auto some = rest.first(std::min(rest.size(), kStacksAtOnce));
    rest = rest.subspan(some.size());
    TREEFALL_ASSIGN(auto stacks, view_->blobs().GetStacks(project, some));
    for (const Pattern& pattern : some) {
      TREEFALL_TRY(Consider(project, pattern, &stacks[pattern.fact->stacks()], mode));
    }
  }
  return absl::OkStatus();
}

// Returns the ids of the stacks that mention a term. No term can match a frame of any other stack.
absl::StatusOr<absl::flat_hash_set<uint64_t>> Search::StacksThatMayMatch(
    const Project& project) const {
  absl::flat_hash_set<uint64_t> stacks;
  if (!filter_.NeedsFrames()) return stacks;
  std::vector<std::string> mentions;
  for (const Clause& clause : filter_.clauses()) {
    if (clause.field != Field::kText && clause.field != Field::kFile &&
        clause.field != Field::kFunction)
      continue;
    for (const Clause::Term& term : clause.terms) {
      const std::string& text = term.folded.text();
      mentions.push_back(text.empty() ? "1"
                                      : absl::StrCat("position(names, ", Quoted(text), ") > 0"));
    }
  }
  const std::string sql = absl::StrCat("SELECT DISTINCT key FROM ", view_->cluster().Table("blobs"),
                                       " WHERE project = ", project.key(),
                                       " AND key >= 'p' AND key < 'q' AND ", AnyOf(mentions));
  TREEFALL_TRY(view_->Query(sql, [&](Row& row) {
    for (const uint64_t id : SplitIds(row.Text().erase(0, 1))) stacks.insert(id);
  }));
  return stacks;
}

absl::Status Search::Consider(const Project& project, const Pattern& pattern,
                              const v1::Report* stacks, Mode mode) {
  v1::Report outline;
  if (filter_.NeedsOutline()) {
    TREEFALL_ASSIGN(outline, OutlineOf(pattern.fact->outline()));
    if (stacks != nullptr) *outline.mutable_stacks() = stacks->stacks();
  }
  Candidate candidate{pattern, &project};
  std::vector<uint32_t> all_leaves;
  const PatternIssues issues = filter_.NeedsOutline() || mode == Mode::kByIssue
                                   ? project.IssuesOf(*pattern.fact)
                                   : PatternIssues();
  if (filter_.NeedsOutline()) {
    TREEFALL_ASSIGN(all_leaves, issues.AllLeaves(outline));
  }
  if (mode == Mode::kByReport) {
    std::optional<BodyCheck> check = filter_.Check(outline, Focus::Whole(outline, all_leaves));
    if (!check) return absl::OkStatus();
    candidate.body = *std::move(check);
  } else {
    const std::vector<uint32_t> groups = GroupsOf(outline);
    for (size_t i = 0; i < issues.roots.size(); ++i) {
      if (!filter_.AllowsIssues({&issues.states[i], 1})) continue;
      std::optional<BodyCheck> check = filter_.Check(
          outline,
          filter_.NeedsOutline() ? Focus::OnLeaves(outline, groups, issues.leaves[i]) : Focus());
      if (check) candidate.roots.emplace_back(issues.roots[i], *std::move(check));
    }
    if (candidate.roots.empty()) return absl::OkStatus();
  }
  candidates_.emplace(pattern.key, std::move(candidate));
  return absl::OkStatus();
}

const Candidate* Search::Find(uint64_t project, uint64_t pattern) const {
  const auto found = candidates_.find(pattern);
  return found != candidates_.end() && found->second.project->key() == project ? &found->second
                                                                               : nullptr;
}

std::string Search::InProjects() const {
  std::vector<uint64_t> keys;
  keys.reserve(projects_.size());
  for (const auto& [key, project] : projects_) keys.push_back(key);
  return In("project", keys);
}

std::string Search::ScopeOf(absl::FunctionRef<bool(const Candidate&)> is_in) const {
  std::vector<uint64_t> inside, outside;
  for (const auto& [key, project] : projects_) {
    for (const Pattern& pattern : project.Patterns()) {
      const Candidate* candidate = Find(key, pattern.key);
      (candidate != nullptr && is_in(*candidate) ? inside : outside).push_back(pattern.key);
    }
  }
  if (inside.empty()) return "0";
  if (outside.empty()) return InProjects();
  const bool is_majority = outside.size() < inside.size() / 4;
  return AllOf(
      {InProjects(), is_majority ? "NOT (" + In("pattern", outside) + ")" : In("pattern", inside)});
}

Slice Search::Unchecked() const {
  return {ScopeOf([](const Candidate& candidate) { return candidate.body.empty(); })};
}

Slice Search::Checked() const {
  Slice slice = Everything();
  slice.scope = ScopeOf([](const Candidate& candidate) { return !candidate.body.empty(); });
  return slice;
}

Slice Search::Everything() const {
  std::vector<std::string> cheap = {Condition(Field::kTag)}, costly;
  for (size_t index = 0; index < filter_.clauses().size(); ++index) {
    const Clause& clause = filter_.clauses()[index];
    if (clause.field != Field::kText) continue;
    const Clause::Term& term = clause.terms.front();
    if (clause.negated) {
      costly.push_back("NOT (" + HasWords("text", term) + ")");
      continue;
    }
    const std::string by_name =
        ScopeOf([&](const Candidate& candidate) { return !NeedsBodyCheck(candidate.body, index); });
    cheap.push_back(AnyOf({by_name, MayHaveWords("text", term)}));
    costly.push_back(AnyOf({by_name, HasWords("text", term)}));
  }
  const bool has_none = costly.empty() && !filter_.Has(Field::kTag);
  return {ScopeOf([](const Candidate&) { return true; }), has_none ? "" : AllOf(cheap),
          costly.empty() ? "" : AllOf(costly)};
}

std::string Search::Condition(Field field, const std::string& column) const {
  std::vector<std::string> conditions;
  for (const Clause& clause : filter_.clauses()) {
    if (clause.field != field) continue;
    conditions.push_back(
        ClauseCondition(clause, field == Field::kTag ? TagValue(clause.tag) : column));
  }
  return conditions.empty() ? "" : AllOf(conditions);
}

std::string Search::From(const Slice& slice, const std::string& more) const {
  return view_->FromReports(AllOf({slice.scope, During(filter_.times()),
                                   Condition(Field::kHost, "host"), slice.cheap, more}),
                            slice.costly);
}

}  // namespace treefall::clickhouse
