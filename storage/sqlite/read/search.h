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
#include "storage/model/overviews.h"
#include "storage/model/pages.h"
#include "storage/model/report_filter.h"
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
  uint64_t removed = 0;  // Of `reports`, by retention.
};

// Which of one pattern's reports match.
struct Scan {
  PatternRow pattern;
  TimeRanges times;  // Empty if none does.
  // What a report at those times must also pass.
  bool checks_host = false;
  BodyCheck body;

  bool TakesAll() const;
};

// It lives within one transaction.
class Search {
 public:
  enum class Reach {
    kAll,     // It may be asked about any report, so it looks its terms up first.
    kNewest,  // It is asked about a few, which costs less than that.
  };
  // Returns whether to go on.
  using PlaceVisitor = absl::FunctionRef<absl::StatusOr<bool>(Place)>;

  static absl::StatusOr<std::unique_ptr<Search>> Start(Connection& connection,
                                                       const Selection& selection, Reach reach);

  const ReportFilter& filter() const { return filter_; }
  PatternReader& patterns() { return patterns_; }
  // The names of those that it looks in, by number.
  const absl::flat_hash_map<int64_t, std::string>& projects() const { return projects_; }
  // Whether it has no terms but about projects and times.
  bool IsPlain() const;

  // The patterns that may have a match, in no order.
  absl::StatusOr<std::vector<PatternRow>> Candidates();
  // Those of one head.
  absl::StatusOr<std::vector<PatternRow>> CandidatesOf(int64_t head);

  // With the id of a merge `root`, terms look at that leaves alone, and the caller checks
  // its state.
  absl::StatusOr<Scan> Plan(const PatternRow& pattern, std::optional<uint64_t> root = std::nullopt);

  // Visits the matches within `times`, newest first unless `oldest_first`.
  absl::Status Visit(const Scan& scan, const TimeRange& times, bool oldest_first,
                     PlaceVisitor visit);
  absl::StatusOr<bool> Matches(int64_t pattern, Place place);

 private:
  struct KnownOutline {
    v1::Report outline;
    std::vector<uint32_t> groups, leaves;
  };

  Search(Connection& connection, const Filter& filter)
      : connection_(connection), filter_(filter), patterns_(connection) {}

  absl::Status LookUpTerms();
  absl::StatusOr<std::optional<Sightings>> LookUp(const Clause& clause, const Clause::Term& term);
  absl::StatusOr<std::vector<PatternRow>> ReadCandidates(Sql sql, int64_t key);
  absl::Status NarrowByHost(Scan& scan);
  absl::Status NarrowByWords(Scan& scan);
  absl::StatusOr<const KnownOutline*> OutlineOf(const PatternRow& pattern);
  absl::StatusOr<std::optional<BodyCheck>> CheckOutline(const PatternRow& pattern,
                                                        std::optional<uint64_t> root);
  absl::StatusOr<bool> Passes(const Scan& scan, int64_t arrival);

  Connection& connection_;
  const ReportFilter filter_;
  PatternReader patterns_;
  absl::flat_hash_map<int64_t, std::string> projects_;
  std::optional<Sightings> sightings_;  // Absent where no index has narrowed it.
  absl::flat_hash_map<const Clause*, std::vector<Mentions>> mentions_;
  absl::node_hash_map<int64_t, Scan> scans_;
  // Each issue of a large group asks about the same patterns and reports.
  absl::node_hash_map<int64_t, KnownOutline> outlines_;
  size_t outline_weight_ = 0;
  absl::flat_hash_map<int64_t, BodyMatches> large_bodies_;
  v1::Report body_;
};

struct CellFigures {
  uint64_t reports = 0;
  TimeRange seen = TimeRange::None();
};

// By host and step, each of which is empty or 0 unless the grain asks for it.
using Census = std::map<std::pair<std::string, int64_t>, CellFigures>;

// It takes from the counts what they can tell, and reads the rest. docs/reference/retention.md says
// what that means for removed reports. It needs a transaction around it.
absl::StatusOr<Census> TakeCensus(Connection& connection, Search& search, const Scan& scan,
                                  const Grain& grain);

}  // namespace treefall::sqlite
