#include "storage/clickhouse/db/catalog.h"

#include <algorithm>
#include <array>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/cluster.h"
#include "storage/model/abandonment.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {
namespace {

using google::protobuf::MessageLite;

template <typename... Facts>
auto PrototypesOf(const std::tuple<Facts...>* /*kinds*/) {
  return std::array<const MessageLite*, sizeof...(Facts)>{&Facts::default_instance()...};
}

}  // namespace

const Entry* Catalog::At(const Address& address) const {
  const auto shelf = shelves_.find({address.project, address.kind});
  if (shelf == shelves_.end()) return nullptr;
  const auto found = shelf->second->find(address.key);
  return found != shelf->second->end() ? &found->second : nullptr;
}

uint64_t Draft::NextRank(uint64_t rank) { return std::max(rank + 1, Stamp() / 1'000'000); }

Catalog::Shelf& Draft::Own(const ShelfName& name) {
  std::shared_ptr<Shelf>& shelf = shelves_[name];
  if (owned_.insert(name).second) {
    shelf = shelf ? std::make_shared<Shelf>(*shelf) : std::make_shared<Shelf>();
  }
  return *shelf;
}

void Draft::Change(const Address& address, uint64_t rank, std::shared_ptr<const MessageLite> fact) {
  Entry& entry = Own({address.project, address.kind})[address.key];
  replaced_.push_back(std::move(entry.fact));
  entry.version =
      std::min(rank, kHighestRank) << kRankShift | (fact ? Random() % kErased : kErased);
  entry.fact = std::move(fact);
  changed_.emplace(address.project, address.kind, address.key);
}

std::string Draft::Rows(uint64_t stamp) const {
  std::string rows;
  for (const auto& [project, kind, key] : changed_) {
    const Entry& entry = *At({project, kind, key});
    RowWriter(rows)
        .Number(project)
        .Number(kind)
        .Number(key)
        .Number(entry.version)
        .Number(stamp)
        .Text(entry.fact ? entry.fact->SerializeAsString() : "");
  }
  return rows;
}

bool Draft::TakeRow(const Address& address, uint64_t version, int64_t second,
                    std::string_view value) {
  static const auto prototypes = PrototypesOf(static_cast<const Kinds*>(nullptr));
  // A newer daemon may know more kinds.
  if (address.kind >= prototypes.size()) return true;
  Entry& entry = Own({address.project, address.kind})[address.key];
  const bool is_erased = (version & kErased) != 0;
  if (entry.fact && !is_erased && version >> kRankShift == entry.rank()) {
    entry.first_second = std::min(entry.first_second, second);
  }
  if (version <= entry.version) return true;
  std::shared_ptr<MessageLite> fact(is_erased ? nullptr : prototypes[address.kind]->New());
  if (fact && !fact->ParseFromArray(value.data(), static_cast<int>(value.size()))) return false;
  entry = {version, entry.fact ? entry.first_second : second, second, std::move(fact)};
  return true;
}

void Draft::Tidy(int64_t second) {
  absl::erase_if(shelves_, [&, purges = *static_cast<Catalog*>(this)](const auto& shelf) {
    return purges.template Find<PurgeFact>(kEveryone, shelf.first.first) != nullptr;
  });
  for (const ShelfName& name : owned_) {
    if (!shelves_.contains(name)) continue;
    absl::erase_if(*shelves_[name], [&](const auto& each) {
      return !each.second.fact && each.second.last_second < second;
    });
  }
}

using std::chrono::seconds;
using Clock = std::chrono::steady_clock;

absl::StatusOr<Snapshot> Ledger::Recent() {
  if (const std::lock_guard lock(mutex_); failure_.ok() && Clock::now() - read_ < seconds(1)) {
    return catalog_;
  }
  return ReadSince(Clock::now() - seconds(1));
}

absl::StatusOr<Snapshot> Ledger::ReadSince(Time asked) {
  const std::lock_guard reading(reading_);
  std::unique_lock lock(mutex_);
  if (read_ < asked || (!failure_.ok() && read_ < asked + seconds(1))) {
    Snapshot known = catalog_;
    lock.unlock();
    // Others wait for this read, whoever gives up.
    const AbandonmentScope shield = AbandonmentScope::Shield();
    const Time start = Clock::now();
    const absl::StatusOr<Snapshot> result = Read(std::move(known), start);
    lock.lock();
    read_ = start;
    failure_ = result.status();
    if (result.ok()) catalog_ = *result;
  }
  if (!failure_.ok()) return failure_;
  return catalog_;
}

absl::StatusOr<Snapshot> Ledger::Read(Snapshot known, Time now) {
  constexpr seconds kBetweenWatermarks(10);
  int64_t next_from = from_second_;
  if (from_second_ == 0 || now - advanced_ > kBetweenWatermarks) {
    TREEFALL_ASSIGN(next_from, cluster_.Watermark());
    advanced_ = Clock::now();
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
  bool is_whole = true;
  const auto query = from_second_ == 0 ? &Cluster::Query : &Cluster::QueryQuickly;
  TREEFALL_TRY((cluster_.*query)(
      absl::StrCat(
          "SELECT project, kind, key, version, stamp, toInt64(toUInt32(stored)), value FROM ",
          cluster_.Table("facts"), " PREWHERE stored >= toDateTime(", from_second_, ") AND NOT (",
          In("stamp", stamps), ")"),
      [&](Row& row) {
        const Address address{row.Number(), row.Number(), row.Number()};
        const uint64_t version = row.Number(), stamp = row.Number();
        const int64_t second = row.Signed();
        if (!draft) draft.emplace(known);
        is_whole = draft->TakeRow(address, version, second, row.Bytes()) && is_whole;
        if (second >= next_from) inserts[stamp] = second;
        Witness(stamp);
      }));
  if (!is_whole) return Damaged("fact");
  seen_.merge(inserts);
  from_second_ = next_from;
  std::erase_if(seen_, [&](const auto& each) { return each.second < from_second_; });
  if (!draft) return known;
  draft->Tidy(from_second_ - kErasureSeconds);
  return std::make_shared<const Catalog>(*std::move(draft));
}

absl::StatusOr<Snapshot> Ledger::Commit(const Draft& draft) {
  // Stamps that follow the same row may be equal on two daemons, and this one names the insert.
  constexpr uint64_t kSpread = 1'000'000;
  const std::string rows = draft.Rows(Stamp(kSpread) + Random() % kSpread);
  if (rows.empty()) return Recent();
  TREEFALL_TRY(cluster_.Insert(
      cluster_.Table("facts_in") + " (project, kind, key, version, stamp, value)", rows, true));
  return Fresh();
}

absl::StatusOr<Snapshot> Ledger::TryChange(absl::FunctionRef<absl::Status(Draft&)> change) {
  const std::lock_guard lock(changing_);
  TREEFALL_ASSIGN(Snapshot catalog, Fresh());
  Draft draft(std::move(catalog));
  TREEFALL_TRY(change(draft));
  return Commit(draft);
}

absl::Status Ledger::Change(absl::FunctionRef<void(Draft&)> change) {
  const auto always = [&](Draft& draft) {
    change(draft);
    return absl::OkStatus();
  };
  return TryChange(always).status();
}

}  // namespace treefall::clickhouse
