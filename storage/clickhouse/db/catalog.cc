#include "storage/clickhouse/db/catalog.h"

#include <algorithm>
#include <array>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/cancellation.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

using google::protobuf::MessageLite;

template <typename... Facts>
auto PrototypesOf(const std::tuple<Facts...>* /*kinds*/) {
  return std::array<const MessageLite*, sizeof...(Facts)>{&Facts::default_instance()...};
}

}  // namespace

const Entry* Catalog::Lookup(const FactId& id) const {
  const auto map = maps_.find({id.project, id.kind});
  if (map == maps_.end()) return nullptr;
  const auto found = map->second->find(id.key);
  return found != map->second->end() ? &found->second : nullptr;
}

uint64_t Draft::NextRank(uint64_t rank) { return std::max(rank + 1, NextStamp() / 1'000'000); }

Catalog::EntryMap& Draft::MutableMap(const MapKey& map_key) {
  std::shared_ptr<EntryMap>& map = maps_[map_key];
  if (copied_.insert(map_key).second) {
    map = map ? std::make_shared<EntryMap>(*map) : std::make_shared<EntryMap>();
  }
  return *map;
}

void Draft::Change(const FactId& id, uint64_t rank, std::shared_ptr<const MessageLite> fact) {
  Entry& entry = MutableMap({id.project, id.kind})[id.key];
  replaced_.push_back(std::move(entry.fact));
  entry.version = std::min(rank, kMaxRank) << kRankShift | (fact ? Random() % kErased : kErased);
  entry.fact = std::move(fact);
  changed_.emplace(id.project, id.kind, id.key);
}

std::string Draft::Rows(uint64_t stamp) const {
  std::string rows;
  for (const auto& [project, kind, key] : changed_) {
    const Entry& entry = *Lookup({project, kind, key});
    RowWriter row(rows);
    row.Number(project).Number(kind).Number(key).Number(entry.version).Number(stamp);
    row.Text(entry.fact ? entry.fact->SerializeAsString() : "");
  }
  return rows;
}

bool Draft::ApplyRow(const FactId& id, uint64_t version, int64_t second, std::string_view value) {
  static const auto prototypes = PrototypesOf(static_cast<const Kinds*>(nullptr));
  // A newer daemon may know more kinds.
  if (id.kind >= prototypes.size()) return true;
  Entry& entry = MutableMap({id.project, id.kind})[id.key];
  const bool is_erased = (version & kErased) != 0;
  if (entry.fact && !is_erased && version >> kRankShift == entry.rank()) {
    entry.first_second = std::min(entry.first_second, second);
  }
  if (version <= entry.version) return true;
  std::shared_ptr<MessageLite> fact(is_erased ? nullptr : prototypes[id.kind]->New());
  if (fact && !fact->ParseFromArray(value.data(), static_cast<int>(value.size()))) return false;
  entry = {version, entry.fact ? entry.first_second : second, second, std::move(fact)};
  return true;
}

void Draft::Prune(int64_t second) {
  absl::erase_if(maps_, [&, purges = *static_cast<Catalog*>(this)](const auto& map) {
    return purges.template Find<PurgeFact>(kGlobal, map.first.first) != nullptr;
  });
  for (const MapKey& map_key : copied_) {
    if (!maps_.contains(map_key)) continue;
    absl::erase_if(*maps_[map_key], [&](const auto& each) {
      return !each.second.fact && each.second.last_second < second;
    });
  }
}

using std::chrono::seconds;

absl::StatusOr<Snapshot> FactTable::Recent() {
  if (const std::lock_guard lock(mutex_); failure_.ok() && Clock::now() - read_time_ < seconds(1)) {
    return catalog_;
  }
  return ReadSince(Clock::now() - seconds(1));
}

absl::StatusOr<Snapshot> FactTable::ReadSince(Clock::time_point not_before) {
  const std::lock_guard reading(read_mutex_);
  std::unique_lock lock(mutex_);
  if (read_time_ < not_before || (!failure_.ok() && read_time_ < not_before + seconds(1))) {
    Snapshot known = catalog_;
    lock.unlock();
    // Other threads wait for this read, so it goes on even if this caller is cancelled.
    const CancellationScope shield = CancellationScope::Shield();
    const Clock::time_point start = Clock::now();
    const absl::StatusOr<Snapshot> result = Read(std::move(known), start);
    lock.lock();
    read_time_ = start;
    failure_ = result.status();
    if (result.ok()) catalog_ = *result;
  }
  if (!failure_.ok()) return failure_;
  return catalog_;
}

absl::StatusOr<Snapshot> FactTable::Read(Snapshot known, Clock::time_point now) {
  constexpr seconds kWatermarkInterval(10);
  int64_t next_from = from_second_;
  if (from_second_ == 0 || now - watermark_time_ > kWatermarkInterval) {
    TREEFALL_ASSIGN(next_from, cluster_.Watermark());
    watermark_time_ = Clock::now();
  }
  if (next_from - from_second_ > kErasureSeconds / 2) {
    known = std::make_shared<const Catalog>();
    from_second_ = 0;
    seen_.clear();
  }
  std::vector<uint64_t> stamps;
  stamps.reserve(seen_.size());
  for (const auto& [stamp, second] : seen_) stamps.push_back(stamp);

  std::optional<Draft> draft;
  std::map<uint64_t, int64_t> inserts;
  bool all_parsed = true;
  TREEFALL_TRY(cluster_.Query(
      absl::StrCat(
          "SELECT project, kind, key, version, stamp, toInt64(toUInt32(stored)), value FROM ",
          cluster_.Table("facts"), " PREWHERE stored >= toDateTime(", from_second_, ") AND NOT (",
          In("stamp", stamps), ")"),
      [&](Row& row) {
        const FactId id{row.Number(), row.Number(), row.Number()};
        const uint64_t version = row.Number(), stamp = row.Number();
        const int64_t second = row.Signed();
        if (!draft) draft.emplace(known);
        all_parsed = draft->ApplyRow(id, version, second, row.Bytes()) && all_parsed;
        if (second >= next_from) inserts[stamp] = second;
        ObserveStamp(stamp);
      },
      from_second_ == 0 ? Cluster::kQueryTimeout : Cluster::kShortTimeout));
  if (!all_parsed) return Damaged("fact");
  seen_.merge(inserts);
  from_second_ = next_from;
  std::erase_if(seen_, [&](const auto& each) { return each.second < from_second_; });
  if (!draft) return known;
  draft->Prune(from_second_ - kErasureSeconds);
  return std::make_shared<const Catalog>(*std::move(draft));
}

absl::StatusOr<Snapshot> FactTable::Commit(const Draft& draft) {
  // The stamp identifies the insert. Two daemons may get the same stamp, so add a random offset.
  constexpr uint64_t kSpread = 1'000'000;
  const std::string rows = draft.Rows(NextStamp(kSpread) + Random() % kSpread);
  if (rows.empty()) return Recent();
  TREEFALL_TRY(cluster_.Insert(
      cluster_.Table("facts_in") + " (project, kind, key, version, stamp, value)", rows, true));
  return Fresh();
}

absl::StatusOr<Snapshot> FactTable::TryChange(absl::FunctionRef<absl::Status(Draft&)> change) {
  const std::lock_guard lock(change_mutex_);
  TREEFALL_ASSIGN(Snapshot catalog, Fresh());
  Draft draft(std::move(catalog));
  TREEFALL_TRY(change(draft));
  return Commit(draft);
}

absl::Status FactTable::Change(absl::FunctionRef<void(Draft&)> change) {
  const auto always = [&](Draft& draft) {
    change(draft);
    return absl::OkStatus();
  };
  return TryChange(always).status();
}

}  // namespace treefall::clickhouse
