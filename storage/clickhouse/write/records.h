// The methods of RecordStore, on facts.
//
// Schema version 1 kept tokens and settings as facts of their own kinds. Those facts are never
// erased, because a daemon of version 1 that is still running would take a store with no tokens to
// be open to everyone.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "storage/archive.h"
#include "storage/clickhouse/db/catalog.h"
#include "storage/record_store.h"

namespace treefall::clickhouse {

std::optional<std::string> GetRecord(const Catalog& catalog, const RecordId& id);
void PutRecord(Draft& draft, const Record& record);
void DeleteRecord(Draft& draft, const RecordId& id);
std::vector<Record> ListRecords(const Catalog& catalog, const std::string& kind,
                                const std::string& project);

// Writes the record, unless the cluster has changed it or has this version already.
void ImportRecord(Draft& draft, const ArchivedRecord& archived);

// Copies the tokens of version 1 into records, where those are missing or older.
void UpgradeTokens(Draft& draft);

}  // namespace treefall::clickhouse
