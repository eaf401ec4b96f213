// The methods of RecordStore. Each needs a transaction around it.
#pragma once

#include "storage/record_store.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

absl::StatusOr<std::optional<std::string>> GetRecord(Connection& connection, const RecordId& id);
absl::Status PutRecord(Connection& connection, const Record& record);
absl::Status DeleteRecord(Connection& connection, const RecordId& id);
absl::StatusOr<std::vector<Record>> ListRecords(Connection& connection, const std::string& kind,
                                                const std::string& project);

}  // namespace treefall::sqlite
