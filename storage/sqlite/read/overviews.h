// The methods of Store that storage/model/overviews.h is for. Each needs a transaction around it.
#pragma once

#include "storage/sqlite/db/connection.h"
#include "storage/store.h"

namespace treefall::sqlite {

absl::Status VisitCells(Connection& connection, const Selection& selection, const Grain& grain,
                        CellVisitor visit);

absl::StatusOr<std::vector<HostSpread>> HostsOf(Connection& connection,
                                                const std::vector<IdMatch>& issues);

absl::StatusOr<std::vector<ProjectFacts>> ListProjects(Connection& connection);

absl::Status AddNews(Connection& connection, int64_t issue, News::Kind kind);
absl::StatusOr<NewsPage> NewsAfter(Connection& connection, const std::string& cursor);

// The one value that `sql` finds by `key`; empty if there is none.
absl::StatusOr<std::string> ReadText(Connection& connection, Sql sql, const Value& key);

}  // namespace treefall::sqlite
