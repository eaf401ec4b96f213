// The reads of QueryStore that answer with reports' summaries.
#pragma once

#include <string>
#include <vector>

#include "storage/clickhouse/read/search.h"
#include "storage/model/pages.h"

namespace treefall::clickhouse {

// Where a report's row is. Its place is its time and its arrival.
struct Spot {
  uint64_t project;
  uint64_t pattern;
  Place place;
};

inline constexpr char kSpotColumns[] = "project, pattern, time, arrival";
inline Spot ReadSpot(Row& row) {
  return {row.Number(), row.Number(), {row.Signed(), row.Signed()}};
}

struct StoredRow {
  int64_t received;
  std::vector<std::string> texts;
};

// Calls `visit` with the index of each of `spots` that is still there, and these columns of it.
absl::Status ReadRows(const View& view, std::span<const Spot> spots,
                      const std::vector<std::string>& texts,
                      absl::FunctionRef<void(size_t, StoredRow&)> visit);

// ClickHouse sorts all that it reads, so the latest reports are looked for in a window of time that
// starts at an hour. This is the width of each, and then 0 for no limit.
int64_t WindowWidth(int round);

absl::StatusOr<v1::ListReportsResponse> ListReports(const View& view, Blobs& blobs,
                                                    const Selection& selection,
                                                    const Paging& paging);

// It takes its own views, as each must be later than the watermark that it reads up to.
absl::StatusOr<v1::TailResponse> ReportsAfter(Cluster& cluster, Ledger& ledger, Blobs& blobs,
                                              const Selection& selection, const std::string& cursor,
                                              size_t recent);

}  // namespace treefall::clickhouse
