// The reads of QueryStore that answer with a report or its sources. Each needs a transaction around
// it.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "storage/query_store.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

absl::StatusOr<v1::Report> GetReport(Connection& connection, const IdMatch& match);

absl::Status VisitReports(Connection& connection, const std::vector<IdMatch>& matches,
                          WeightedVisitor visit);

absl::StatusOr<std::vector<std::string>> MissingSources(Connection& connection,
                                                        std::string_view project,
                                                        const std::vector<std::string>& hashes);

absl::StatusOr<std::vector<v1::Source>> GetSources(Connection& connection, std::string_view project,
                                                   const std::vector<std::string>& hashes);

absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
    Connection& connection, std::string_view project, const std::vector<ContentId>& ids);

}  // namespace treefall::sqlite
