// The rows of the table `counts`, and the same figures of the reports that it does not have yet.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <vector>

#include "storage/clickhouse/db/view.h"
#include "storage/model/issue_summary.h"

namespace treefall::clickhouse {

// What a row counts a pattern's reports by. These numbers are stored.
enum class By { kTotal = 1, kHour = 2, kMinute = 3, kHost = 4, kShape = 5 };
inline constexpr By kAllCountKinds[] = {By::kTotal, By::kHour, By::kMinute, By::kHost, By::kShape};

// A row of `counts`. Only totals and shapes have `newest`, `message` and `first`. For a shape, the
// end of `seen` is of the reports in which its leaf itself had the shape.
struct Count : ReportCount {
  void Add(const Count& other) {
    ReportCount::Add(other);
    first = std::min(first, other.first);
  }

  uint64_t project = 0;
  int64_t cell = 0;  // The hour, the minute, or the leaf of a shape.
  uint64_t pattern = 0;
  std::string name;  // The host, or the shape.
  uint64_t deployment = 0;
  // The time and the arrival of the first report, where a wrong clock gives way to the daemon's.
  // A shape's goes by arrival alone.
  std::pair<int64_t, uint64_t> first = {INT64_MAX, 0};
};

inline constexpr char kCountColumnNames[] =
    " (batch, kind, project, cell, pattern, name, deployment, reports, first_seen, last_seen,"
    " newest, born, oldest, message)";

std::string IsBy(By by);

// Each selects whole rows of `counts` for `batch`, one for each thing that is counted.
std::string CountReports(const View& view, By by, uint64_t batch, const std::string& where);

// How a batch differs from those that it is made of.
struct Rewrite {
  std::string pattern = "pattern";
  std::string host = "name";
  std::string where;
};
std::string SumCounts(const View& view, By by, uint64_t batch, const Rewrite& rewrite);

void AppendCount(uint64_t batch, By by, const Count& count, std::string& rows);

// Totals or shapes, of all the reports in `scope`. One thing may be visited twice.
absl::Status VisitCounts(const View& view, By by, const std::string& scope,
                         absl::FunctionRef<void(Count&)> visit);

// By the pattern's key. One that has never had a report is absent.
using Totals = absl::flat_hash_map<uint64_t, Count>;
absl::StatusOr<Totals> TotalsOf(const View& view, const std::string& scope);

}  // namespace treefall::clickhouse
