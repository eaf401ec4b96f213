// The reads of Store that start from the id of a report or an issue.
#pragma once

#include <string>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/store.h"

namespace treefall::clickhouse {

absl::StatusOr<std::vector<IdMatch>> FindIds(const View& view, std::string_view project,
                                             std::string_view prefix, size_t limit);

// The heads of the issues that `match` names or is in, each once, in order. NotFound if it is none.
absl::StatusOr<std::vector<uint64_t>> HeadsOf(const View& view, const IdMatch& match);

absl::StatusOr<v1::Report> GetReport(const View& view, Blobs& blobs, const IdMatch& match);

absl::Status VisitReports(const View& view, Blobs& blobs, const std::vector<IdMatch>& matches,
                          WeightedVisitor visit);

}  // namespace treefall::clickhouse
