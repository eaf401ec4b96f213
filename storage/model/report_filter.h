// Decides whether a report matches a Filter. A store may use its indexes to skip reports, but this
// code makes the final decision about the rest.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "storage/model/filter.h"
#include "storage/model/time_ranges.h"
#include "storage/model/triage.h"
#include "storage/model/words.h"
#include "treefall/v1/issue.pb.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// One condition. It holds if any of its terms matches or, if `negated`, if none matches.
struct Clause {
  struct Term {
    std::string value;
    FoldedText folded;
    bool prefix;
  };

  FilterTerm::Field field;
  std::string tag;
  bool negated;
  std::vector<Term> terms;

  // Tests a field that has a single value and is matched exactly. An empty `value` means unset.
  bool Allows(std::string_view value) const;
};

// The id and state of a merge root.
struct IssueState {
  std::string id;  // In hex.
  TriageState triage;
};

// The issues of one pattern after merges: each merge root once, in the order of the leaves.
struct PatternIssues {
  // Adds `more_leaves` to the issue `root`, and adds that issue first if it is new.
  void Add(uint64_t root, const TriageState& triage, std::span<const uint32_t> more_leaves);
  // Returns the leaves of all the issues. DataLoss if `outline` lacks one of them.
  absl::StatusOr<std::vector<uint32_t>> AllLeaves(const v1::Report& outline) const;

  // These three vectors are parallel.
  std::vector<uint64_t> roots;
  std::vector<IssueState> states;
  std::vector<std::vector<uint32_t>> leaves;
  absl::flat_hash_map<uint64_t, size_t> index_of_root;
};

// The part of a report that terms about types, words and frames look at.
struct Focus {
  // Covers the whole of a report that has this outline and these leaves.
  static Focus Whole(const v1::Report& outline, std::vector<uint32_t> leaves);
  // Covers only `leaves`, their explicit causes, and the frames of the groups that contain them.
  // `groups` is GroupsOf(outline).
  static Focus OnLeaves(const v1::Report& outline, const std::vector<uint32_t>& groups,
                        std::vector<uint32_t> leaves);

  // Indexes into Report.exceptions, and into Report.stacks.
  std::vector<uint32_t> leaves;
  std::vector<uint32_t> exceptions;
  std::vector<uint32_t> stacks;
};

// Returns, for each exception, the index of a group that contains it, or else its own index.
std::vector<uint32_t> GroupsOf(const v1::Report& outline);

// The result of matching a filter against one report's body. It does not depend on the Focus.
struct BodyMatches {
  bool tags = true;
  // Whether an exception has a clause's words, at index `exception * clauses + clause`.
  std::vector<bool> words;
  size_t clauses = 0;
};

// The conditions that a pattern alone cannot decide, and that each report's body must meet.
struct BodyCheck {
  struct Words {
    size_t clause;
    bool negated;
  };

  std::vector<Words> words;
  std::vector<uint32_t> exceptions;  // The exceptions whose messages are searched.
  bool tags = false;

  bool empty() const { return words.empty() && !tags; }
  bool Allows(const BodyMatches& body) const;
};

// A Filter whose terms are grouped into clauses, so that each part of a report is tested in turn.
class ReportFilter {
 public:
  explicit ReportFilter(const Filter& filter);

  // The clauses, apart from `since` and `until`, which are in times().
  const std::vector<Clause>& clauses() const { return clauses_; }
  const TimeRange& times() const { return times_; }
  bool Has(FilterTerm::Field field) const;
  // Whether AllowsIssues has any term to check.
  bool NeedsIssues() const;
  // Whether Check reads the outline, and whether it also reads the outline's frames.
  bool NeedsOutline() const;
  bool NeedsFrames() const;

  // Tests a project. If there is no `project:` term, `selected` decides, and empty means any.
  bool AllowsProject(std::string_view name, std::string_view selected) const {
    if (!Has(FilterTerm::Field::kProject)) return selected.empty() || name == selected;
    return Allows(FilterTerm::Field::kProject, name);
  }
  // Tests a project, release, environment or host.
  bool Allows(FilterTerm::Field field, std::string_view value) const;
  // Tests the `is:` and `issue:` terms for a report that is in all of `issues`.
  bool AllowsIssues(std::span<const IssueState> issues) const;
  // Returns what remains to be checked in each body, or nothing if no report with this outline can
  // match.
  std::optional<BodyCheck> Check(const v1::Report& outline, const Focus& focus) const;
  BodyMatches Match(const v1::Report& body) const;

 private:
  std::vector<Clause> clauses_;
  TimeRange times_;
};

// Returns the type with its module, as a traceback prints it. Words are searched for in this form.
std::string FullTypeName(const v1::Exception& exception);

// Returns the value that `tag.NAME` tests, which is the last tag of that name, or else is empty.
std::string_view TagOf(const v1::Report& report, std::string_view name);

}  // namespace treefall
