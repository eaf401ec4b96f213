// The reads of QueryStore that count reports.
#pragma once

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/query_store.h"

namespace treefall::clickhouse {

absl::StatusOr<FacetCounts> CountReports(const View& view, Blobs& blobs, const Selection& selection,
                                         const Facet& facet);

absl::Status VisitCells(const View& view, Blobs& blobs, const Selection& selection,
                        const Grain& grain, CellVisitor visit);

absl::StatusOr<std::vector<ProjectFacts>> ListProjects(const View& view);

}  // namespace treefall::clickhouse
