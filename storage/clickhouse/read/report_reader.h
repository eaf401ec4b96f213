// The reads of QueryStore that start from the id of a report or an issue.
#pragma once

#include <string>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/query_store.h"

namespace treefall::clickhouse {

absl::StatusOr<std::vector<IdMatch>> FindIds(const View& view, std::string_view project,
                                             std::string_view prefix, size_t limit);

// The issue that `match` names, or a report's issues in order. NotFound if it names nothing.
absl::StatusOr<std::vector<uint64_t>> IssuesOf(const View& view, const IdMatch& match);

// The merge root of the first of those.
absl::StatusOr<uint64_t> RootOf(const View& view, const IdMatch& match);

absl::StatusOr<v1::Report> GetReport(const View& view, Blobs& blobs, const IdMatch& match);

absl::Status VisitReports(const View& view, Blobs& blobs, const std::vector<IdMatch>& matches,
                          WeightedVisitor visit);

}  // namespace treefall::clickhouse
