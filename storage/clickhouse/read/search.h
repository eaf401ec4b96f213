// Finds the reports of a Selection. The daemon evaluates most terms once for each pattern, and the
// remaining terms become SQL conditions.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "storage/clickhouse/db/view.h"
#include "storage/query_store.h"

namespace treefall::clickhouse {

using Field = FilterTerm::Field;

// A pattern that may have matching reports.
struct Candidate : Pattern {
  const Project* project;
  // What a report must also pass: `body` in Mode::kByReport, else a check for each merge root.
  BodyCheck body;
  std::vector<std::pair<uint64_t, BodyCheck>> roots;
};

// SQL conditions that select the matching reports of some patterns.
struct Slice {
  std::string scope;  // Selects the projects and patterns, in `reports` or in `counts`.
  // Conditions on words and tags, which `counts` cannot answer. Both are empty if there are none.
  std::string cheap, costly;
};

class Search {
 public:
  enum class Mode { kByReport, kByIssue };

  // `view` must outlive the search.
  static absl::StatusOr<Search> Start(const View& view, const Selection& selection,
                                      Mode mode = Mode::kByReport);

  const ReportFilter& filter() const { return filter_; }
  // The projects that are searched, by key.
  const std::map<uint64_t, Project>& projects() const { return projects_; }
  const absl::flat_hash_map<uint64_t, Candidate>& candidates() const { return candidates_; }
  // Returns null if the pattern is no candidate, for example because it is newer than the view.
  const Candidate* Find(uint64_t project, uint64_t pattern) const;

  std::string InProjects() const;
  std::string ScopeOf(absl::FunctionRef<bool(const Candidate&)> is_in) const;
  // For Mode::kByReport: the candidates whose reports need no check, those that need one, and all.
  Slice Unchecked() const;
  Slice Checked() const;
  Slice Everything() const;

  // Returns the condition on tags, or on the host in `column`. Empty if no term is about `field`.
  std::string Condition(Field field, const std::string& column = "") const;
  // Returns " FROM … WHERE …" for a slice, with the query's conditions on time and host.
  std::string From(const Slice& slice, const std::string& more = "") const;

 private:
  Search(const View& view, const Filter& filter) : view_(&view), filter_(filter) {}

  absl::Status AddCandidates(const Project& project, Mode mode);
  absl::StatusOr<absl::flat_hash_set<uint64_t>> StacksThatMayMatch(const Project& project) const;
  absl::Status Consider(const Project& project, const Pattern& pattern, const v1::Report* stacks,
                        Mode mode);

  const View* view_;
  ReportFilter filter_;
  std::map<uint64_t, Project> projects_;
  absl::flat_hash_map<uint64_t, Candidate> candidates_;
};

// Returns the expression for `tag.NAME` in a row of `reports`.
std::string TagValue(const std::string& name);

}  // namespace treefall::clickhouse
