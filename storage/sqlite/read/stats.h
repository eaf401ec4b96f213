#pragma once

#include "storage/sqlite/db/connection.h"
#include "storage/store.h"

namespace treefall::sqlite {

// Store::Count. It needs a transaction around it.
absl::StatusOr<FacetCounts> CountReports(Connection& connection, const Selection& selection,
                                         const Facet& facet);

}  // namespace treefall::sqlite
