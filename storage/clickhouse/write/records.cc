#include <algorithm>

#include "storage/clickhouse/db/project.h"
#include "storage/clickhouse/write/updates.h"

namespace treefall::clickhouse {
namespace {

uint64_t RecordOwner(const Catalog& catalog, const std::string& project) {
  return project.empty() ? kGlobal : Project(catalog, project).key();
}

uint64_t RankOfRecord(const Catalog& catalog, const RecordId& id) {
  return catalog.RankOf<RecordFact>(RecordOwner(catalog, id.project), KeyOf(id.kind, id.key));
}

// Version 1 kept only the hash of a setting's name, so its settings cannot be copied in advance.
// Returns such a setting if it is newer than the record.
const stored::Setting* FindOldSetting(const Catalog& catalog, const RecordId& id) {
  if (!id.project.empty() || id.kind != Records<stored::Setting>::Kind()) return nullptr;
  const uint64_t key = IdOfContent(id.key);
  if (catalog.RankOf<stored::Setting>(kGlobal, key) <= RankOfRecord(catalog, id)) return nullptr;
  return catalog.Find<stored::Setting>(kGlobal, key);
}

// Also creates the record's project, if that is new.
RecordFact PrepareFact(Draft& draft, const Record& record) {
  if (!record.id.project.empty()) MakeProject(draft, record.id.project);
  RecordFact fact;
  fact.set_kind(record.id.kind);
  fact.set_key(record.id.key);
  fact.set_value(record.value);
  return fact;
}

}  // namespace

std::optional<std::string> GetRecord(const Catalog& catalog, const RecordId& id) {
  if (const stored::Setting* old = FindOldSetting(catalog, id)) return old->SerializeAsString();
  const auto* fact =
      catalog.Find<RecordFact>(RecordOwner(catalog, id.project), KeyOf(id.kind, id.key));
  return fact != nullptr ? std::optional(fact->value()) : std::nullopt;
}

void PutRecord(Draft& draft, const Record& record) {
  const RecordId& id = record.id;
  draft.Put(RecordOwner(draft, id.project), KeyOf(id.kind, id.key), PrepareFact(draft, record));
}

void DeleteRecord(Draft& draft, const RecordId& id) {
  draft.Erase<RecordFact>(RecordOwner(draft, id.project), KeyOf(id.kind, id.key));
}

std::vector<Record> ListRecords(const Catalog& catalog, const std::string& kind,
                                const std::string& project) {
  std::vector<Record> records;
  for (const auto& [hash, fact] : catalog.All<RecordFact>(RecordOwner(catalog, project))) {
    if (fact->kind() == kind) records.push_back({{kind, project, fact->key()}, fact->value()});
  }
  std::ranges::sort(records, [](const Record& a, const Record& b) { return a.id.key < b.id.key; });
  return records;
}

void ImportRecord(Draft& draft, const Record& record, uint64_t rank) {
  const RecordId& id = record.id;
  if (rank <= RankOfRecord(draft, id)) return;
  draft.Put(RecordOwner(draft, id.project), KeyOf(id.kind, id.key), PrepareFact(draft, record),
            rank);
}

void UpgradeTokens(Draft& draft) {
  for (const auto& [key, token] : draft.All<stored::Token>()) {
    ImportRecord(draft,
                 {{Records<stored::Token>::Kind(), "", token->hash()}, token->SerializeAsString()},
                 draft.RankOf<stored::Token>(kGlobal, key));
  }
}

}  // namespace treefall::clickhouse
