// The reads that count many reports at once, and the issue events. Each needs a transaction around
// it.
#pragma once

#include <string>
#include <vector>

#include "storage/query_store.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

absl::StatusOr<FacetCounts> CountReports(Connection& connection, const Selection& selection,
                                         const Facet& facet);

absl::Status VisitCells(Connection& connection, const Selection& selection, const Grain& grain,
                        CellVisitor visit);

absl::StatusOr<std::vector<ProjectFacts>> ListProjects(Connection& connection);

absl::StatusOr<NewsPage> NewsAfter(Connection& connection, const std::string& cursor);

}  // namespace treefall::sqlite
