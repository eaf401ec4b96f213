// Finds and counts the reports that match a Selection. Most terms are decided once per pattern.
// Indexes narrow the other terms to time ranges, and only the reports in those ranges are read.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/container/node_hash_map.h"
#include "storage/model/report_filter.h"
#include "storage/model/responses.h"
#include "storage/model/summaries.h"
#include "storage/query_store.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/pattern_reader.h"
#include "storage/sqlite/db/word_index.h"

namespace treefall::sqlite {

struct PatternRow {
  int64_t number = 0;
  int64_t project = 0;
  std::string release;
  std::string environment;
  v1::Level level = v1::LEVEL_ERROR;
  uint64_t reports = 0;
  TimeRange seen;
  uint64_t removed = 0;  // How many of `reports` retention has removed.
  std::string service;
  bool has_repeats = false;  // Whether any of its stored reports has repeats.
};

// The plan for finding the matching reports of one pattern.
struct ScanPlan {
  PatternRow pattern;
  TimeRanges times;  // Empty if no report matches.
  // The checks that a report in those ranges must still pass.
  bool checks_host = false;
  BodyCheck body;

  bool MatchesAll() const;
};

// Use a Search within one transaction.
class Search {
 public:
  enum class Scope {
    kAll,  // Any report may be tested, so look up the terms in the indexes first.
    kFew,  // Only a few reports are tested, which is cheaper than the lookups.
  };
  // Returns whether to continue.
  using MatchVisitor = absl::FunctionRef<absl::StatusOr<bool>(ListPosition)>;

  static absl::StatusOr<std::unique_ptr<Search>> Start(Connection& connection,
                                                       const Selection& selection, Scope scope);

  const ReportFilter& filter() const { return filter_; }
  PatternReader& patterns() { return patterns_; }
  // The names of the searched projects, by number.
  const absl::flat_hash_map<int64_t, std::string>& projects() const { return projects_; }
  // Whether the filter has only project and time terms.
  bool HasOnlyProjectAndTime() const;

  // Returns the patterns that may have a match, in no particular order.
  absl::StatusOr<std::vector<PatternRow>> Candidates();
  // Returns the candidates that belong to one merge root.
  absl::StatusOr<std::vector<PatternRow>> CandidatesOf(int64_t root);

  // If `root_id` is the id of a merge root, terms apply only to that leaves, and the caller
  // must check the state.
  absl::StatusOr<ScanPlan> Plan(const PatternRow& pattern,
                                std::optional<uint64_t> root_id = std::nullopt);

  // Visits the matches within `times`, newest first unless `oldest_first`.
  absl::Status Visit(const ScanPlan& scan, const TimeRange& times, bool oldest_first,
                     MatchVisitor visit);
  absl::StatusOr<bool> Matches(int64_t pattern, ListPosition position);

 private:
  struct CachedOutline {
    v1::Report outline;
    std::vector<uint32_t> groups, leaves;
  };

  Search(Connection& connection, const Filter& filter)
      : connection_(connection), filter_(filter), patterns_(connection) {}

  absl::Status LookUpTerms();
  absl::StatusOr<std::optional<SearchHits>> LookUp(const Clause& clause, const Clause::Term& term);
  absl::StatusOr<std::vector<PatternRow>> ReadCandidates(Sql sql, int64_t key);
  absl::Status NarrowByHost(ScanPlan& scan);
  absl::Status NarrowByWords(ScanPlan& scan);
  absl::StatusOr<const CachedOutline*> OutlineOf(const PatternRow& pattern);
  absl::StatusOr<std::optional<BodyCheck>> CheckOutline(const PatternRow& pattern,
                                                        std::optional<uint64_t> root_id);
  absl::StatusOr<bool> Passes(const ScanPlan& scan, int64_t arrival);

  Connection& connection_;
  const ReportFilter filter_;
  PatternReader patterns_;
  absl::flat_hash_map<int64_t, std::string> projects_;
  std::optional<SearchHits> hits_;  // Unset if no index narrows the search.
  absl::flat_hash_map<const Clause*, std::vector<PostingList>> postings_;
  absl::node_hash_map<int64_t, ScanPlan> scans_;
  // These are cached because every issue of a large exception group reads the same rows.
  absl::node_hash_map<int64_t, CachedOutline> outlines_;
  size_t outline_cache_size_ = 0;
  absl::flat_hash_map<int64_t, BodyMatches> large_bodies_;
  v1::Report body_;
};

struct CellCount {
  uint64_t reports = 0;
  TimeRange seen = TimeRange::None();
};

// Counts by host and time step. The host is empty, and the step 0, unless the granularity needs it.
using CellCounts = std::map<std::pair<std::string, int64_t>, CellCount>;

// Counts one pattern's matches, including reports that retention has removed. Uses the stored
// counts where it can, and reads reports otherwise. docs/reference/retention.md describes the
// effect on removed reports.
absl::StatusOr<CellCounts> CountCells(Connection& connection, Search& search, const ScanPlan& scan,
                                      const Granularity& granularity);

}  // namespace treefall::sqlite
