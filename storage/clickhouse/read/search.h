// Finds the reports of a Selection. Most terms are settled once for a pattern, in the daemon, and
// the rest become conditions on rows.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/query_store.h"

namespace treefall::clickhouse {

using Field = FilterTerm::Field;

// A pattern that may have a match.
struct Candidate : Pattern {
  const Project* project;
  // What each report must also pass: as a whole, or else for each head that may match.
  BodyCheck body;
  std::vector<std::pair<uint64_t, BodyCheck>> roots;
};

// Some patterns' matching reports.
struct Slice {
  std::string scope;  // Their projects and patterns, in `reports` or in `counts`.
  // Of words and tags, which `counts` knows nothing of. Both are empty if there are none.
  std::string cheap, costly;
};

class Search {
 public:
  enum class Mode { kByReport, kByIssue };

  // `view` must outlive it.
  static absl::StatusOr<Search> Start(const View& view, const Selection& selection,
                                      Mode mode = Mode::kByReport);

  const ReportFilter& filter() const { return filter_; }
  // Those that it looks in, by key.
  const std::map<uint64_t, Project>& projects() const { return projects_; }
  const absl::flat_hash_map<uint64_t, Candidate>& candidates() const { return candidates_; }
  // Null if a row is of none, as when its pattern is newer than the view.
  const Candidate* Find(uint64_t project, uint64_t pattern) const;

  std::string InProjects() const;
  std::string ScopeOf(absl::FunctionRef<bool(const Candidate&)> is_in) const;
  // Of a search that is whole: the patterns whose reports need no look, or those that do, or all.
  Slice Unchecked() const;
  Slice Checked() const;
  Slice Everything() const;

  // Empty if no term is about it.
  std::string HostCondition(const std::string& column) const {
    return Condition(Field::kHost, column);
  }
  std::string TagCondition() const { return Condition(Field::kTag, ""); }
  // The matches of a slice, also by time and host: " FROM … WHERE …".
  std::string From(const Slice& slice, const std::string& more = "") const;

 private:
  Search(const View& view, const Filter& filter) : view_(&view), filter_(filter) {}

  std::string Condition(Field field, const std::string& column) const;
  absl::Status AddCandidates(const Project& project, Mode mode);
  absl::StatusOr<absl::flat_hash_set<uint64_t>> StacksThatMayMatch(const Project& project) const;
  absl::Status Consider(const Project& project, const Pattern& pattern, const v1::Report* stacks,
                        Mode mode);

  const View* view_;
  ReportFilter filter_;
  std::map<uint64_t, Project> projects_;
  absl::flat_hash_map<uint64_t, Candidate> candidates_;
};

// The value that `tag.NAME` means, in a row of `reports`.
std::string TagValue(const std::string& name);

}  // namespace treefall::clickhouse
