// What a Filter asks of each part of a report, for any Store. A store may use indexes to pass over
// reports, but this has the last word on those that it keeps.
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

// One condition, which holds if any of its terms matches, or with `negated` if none does.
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

  // For a field that has one value and is matched exactly. The empty value is none.
  bool Allows(std::string_view value) const;
};

// A merge root, as filters and overviews see it.
struct IssueState {
  std::string id;  // In hex.
  TriageState triage;
};

// The issues of one pattern after merges: each merge root once, in the order of the leaves.
struct PatternIssues {
  // Adds `more_leaves` to the issue `root`, which it first adds if it is new.
  void Add(uint64_t root, const TriageState& triage, std::span<const uint32_t> more_leaves);
  // The leaves of all its issues. DataLoss if `outline` lacks one of them.
  absl::StatusOr<std::vector<uint32_t>> AllLeaves(const v1::Report& outline) const;

  // These three run in parallel.
  std::vector<uint64_t> roots;
  std::vector<IssueState> states;
  std::vector<std::vector<uint32_t>> leaves;
  absl::flat_hash_map<uint64_t, size_t> index_of_root;
};

// The part of a report that terms about types, words and frames look at.
struct Focus {
  // The whole of a report with this outline, whose leaves are `leaves`.
  static Focus Whole(const v1::Report& outline, std::vector<uint32_t> leaves);
  // Those leaves alone, with their explicit causes and the frames of the groups around them.
  // `groups` is GroupsOf(outline).
  static Focus OnLeaves(const v1::Report& outline, const std::vector<uint32_t>& groups,
                        std::vector<uint32_t> leaves);

  // Indexes into Report.exceptions, and into Report.stacks.
  std::vector<uint32_t> leaves;
  std::vector<uint32_t> exceptions;
  std::vector<uint32_t> stacks;
};

// For each exception, a group that holds it, or else its own index.
std::vector<uint32_t> GroupsOf(const v1::Report& outline);

// What a filter finds in one report's body, whatever the Focus.
struct BodyMatches {
  bool tags = true;
  // Whether each exception has each clause's words: all the clauses of the first, then the next.
  std::vector<bool> words;
  size_t clauses = 0;
};

// What a pattern leaves to be checked in each report's body.
struct BodyCheck {
  struct Words {
    size_t clause;
    bool negated;
  };

  std::vector<Words> words;
  std::vector<uint32_t> exceptions;  // Those whose messages count.
  bool tags = false;

  bool empty() const { return words.empty() && !tags; }
  bool Allows(const BodyMatches& body) const;
};

class ReportFilter {
 public:
  explicit ReportFilter(const Filter& filter);

  // All but those about times.
  const std::vector<Clause>& clauses() const { return clauses_; }
  const TimeRange& times() const { return times_; }
  bool Has(FilterTerm::Field field) const;
  // Whether AllowsIssues has any term to check.
  bool NeedsIssues() const;
  // Whether Check reads an outline, and whether it reads that one's frames.
  bool NeedsOutline() const;
  bool NeedsFrames() const;

  // For a project, release, environment or host.
  bool Allows(FilterTerm::Field field, std::string_view value) const;
  // Of a report that is in all of `issues`.
  bool AllowsIssues(std::span<const IssueState> issues) const;
  // Nothing if no report with this outline can match.
  std::optional<BodyCheck> Check(const v1::Report& outline, const Focus& focus) const;
  BodyMatches Match(const v1::Report& body) const;

 private:
  std::vector<Clause> clauses_;
  TimeRange times_;
};

// A type with its module, as a traceback has it and as words find it.
std::string FullTypeName(const v1::Exception& exception);

// The value that `tag.NAME` means; empty where there is none.
std::string_view TagOf(const v1::Report& report, std::string_view name);

}  // namespace treefall
