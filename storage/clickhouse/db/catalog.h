// A daemon's copy of the table `facts`.
//
// A fact has a project, a kind and a key. Each change of it is a new row, and of those the one with
// the greatest version holds, in whatever order they were written or read:
//   63           16   15          14       0
//   +--------------+-----------+-----------+
//   |     rank     | is erased |  random   |
//   +--------------+-----------+-----------+
// So an erasure beats just what it saw, and daemons that change a fact at once agree on the
// outcome.
#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <tuple>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "storage/clickhouse/db/cluster.h"
#include "treefall/clickhouse/facts.pb.h"
#include "treefall/model/stored.pb.h"

namespace treefall::clickhouse {

// A kind is stored as its place here, so new ones go at the end. Only version 1 wrote tokens and
// settings as facts of their own kinds: see write/records.h.
using Kinds = std::tuple<ProjectFact, PurgeFact, stored::Token, stored::Setting, HeartbeatFact,
                         CountsFact, ImportFact, DuplicatesFact, GenerationFact, PatternFact,
                         IssueFact, stored::TriageState, ChangeFact, IssueEventFact, LossFact,
                         FileFact, ReleaseFact, DebugFact, RevisionFact, RecordFact>;

template <typename Fact, size_t index = 0>
constexpr uint64_t KindOf() {
  if constexpr (std::is_same_v<Fact, std::tuple_element_t<index, Kinds>>) {
    return index;
  } else {
    return KindOf<Fact, index + 1>();
  }
}

// The project of the facts that are the whole cluster's, and the key of those that stand once.
inline constexpr uint64_t kGlobal = 0, kSingleton = 0;

inline constexpr int kRankShift = 16;
inline constexpr uint64_t kErased = uint64_t{1} << 15;
inline constexpr uint64_t kMaxRank = UINT64_MAX >> kRankShift;

struct FactId {
  uint64_t project, kind, key;
};

struct Entry {
  uint64_t version = 0;
  // When the shard stored its first row since it was absent, and its latest. 0 in a Draft.
  int64_t first_second = 0, last_second = 0;
  std::shared_ptr<const google::protobuf::MessageLite> fact;  // Null if it is erased.

  uint64_t rank() const { return version >> kRankShift; }
};

// A copy shares all that neither has changed. What it returns lasts as long as it does.
class Catalog {
 public:
  template <typename Fact>
  const Entry* EntryOf(uint64_t project, uint64_t key) const {
    return Lookup({project, KindOf<Fact>(), key});
  }

  // 0 if it has never been written.
  template <typename Fact>
  uint64_t RankOf(uint64_t project, uint64_t key) const {
    const Entry* entry = EntryOf<Fact>(project, key);
    return entry != nullptr ? entry->rank() : 0;
  }

  template <typename Fact>
  const Fact* Find(uint64_t project, uint64_t key) const {
    const Entry* entry = EntryOf<Fact>(project, key);
    return entry != nullptr ? static_cast<const Fact*>(entry->fact.get()) : nullptr;
  }

  // An empty one if there is none.
  template <typename Fact>
  const Fact& Get(uint64_t project = kGlobal, uint64_t key = kSingleton) const {
    const Fact* fact = Find<Fact>(project, key);
    return fact != nullptr ? *fact : Fact::default_instance();
  }

  // With their keys, in no order.
  template <typename Fact>
  std::vector<std::pair<uint64_t, const Fact*>> All(uint64_t project = kGlobal) const {
    std::vector<std::pair<uint64_t, const Fact*>> facts;
    const auto map = maps_.find({project, KindOf<Fact>()});
    if (map == maps_.end()) return facts;
    facts.reserve(map->second->size());
    for (const auto& [key, entry] : *map->second) {
      if (entry.fact) facts.emplace_back(key, static_cast<const Fact*>(entry.fact.get()));
    }
    return facts;
  }

  uint64_t generation() const { return Get<GenerationFact>().generation(); }

 protected:
  using EntryMap = absl::flat_hash_map<uint64_t, Entry>;
  using MapKey = std::pair<uint64_t, uint64_t>;  // The project and the kind.

  const Entry* Lookup(const FactId& id) const;

  absl::flat_hash_map<MapKey, std::shared_ptr<EntryMap>> maps_;
};

// A catalog that is being changed. For one thread.
class Draft : public Catalog {
 public:
  explicit Draft(std::shared_ptr<const Catalog> base) : Catalog(*base), base_(std::move(base)) {}

  const std::shared_ptr<const Catalog>& base() const { return base_; }

  // The later of two such changes holds.
  template <typename Fact>
  void Put(uint64_t project, uint64_t key, Fact fact) {
    Put(project, key, std::move(fact), NextRank(RankOf<Fact>(project, key)));
  }

  template <typename Fact>
  void Put(uint64_t project, uint64_t key, Fact fact, uint64_t rank) {
    Change({project, KindOf<Fact>(), key}, rank, std::make_shared<const Fact>(std::move(fact)));
  }

  template <typename Fact>
  void Erase(uint64_t project, uint64_t key) {
    if (Find<Fact>(project, key) == nullptr) return;
    Change({project, KindOf<Fact>(), key}, RankOf<Fact>(project, key), nullptr);
  }

  // The body of an insert that makes the changes. Empty if there are none.
  std::string Rows(uint64_t stamp) const;

  // For reading the table. Returns false if `value` is damaged.
  bool ApplyRow(const FactId& id, uint64_t version, int64_t second, std::string_view value);
  // Lets go of deleted projects, and of the erasures from before `second`.
  void Prune(int64_t second);

 private:
  static uint64_t NextRank(uint64_t rank);
  EntryMap& MutableMap(const MapKey& map_key);
  void Change(const FactId& id, uint64_t rank,
              std::shared_ptr<const google::protobuf::MessageLite> fact);

  std::shared_ptr<const Catalog> base_;
  absl::flat_hash_set<MapKey> copied_;
  absl::flat_hash_set<std::tuple<uint64_t, uint64_t, uint64_t>> changed_;
  std::vector<std::shared_ptr<const google::protobuf::MessageLite>> replaced_;
};

using Snapshot = std::shared_ptr<const Catalog>;

// After this long an erasure leaves the table, so a copy that is half as old is read anew.
inline constexpr int64_t kErasureSeconds = 86'400;

// Keeps a Catalog up with the table, by reading the rows that are new. Any thread may use it.
class FactTable {
 public:
  explicit FactTable(Cluster& cluster) : cluster_(cluster) {}

  // With all that any daemon had written before the call.
  absl::StatusOr<Snapshot> Fresh() { return ReadSince(Clock::now()); }
  // With all that this daemon has written, and that others had a second ago.
  absl::StatusOr<Snapshot> Recent();

  // Writes all its changes or none. If there are any, the result is Fresh; else it is Recent.
  absl::StatusOr<Snapshot> Commit(const Draft& draft);
  // Commits what `change` makes of a fresh catalog, unless it fails.
  absl::StatusOr<Snapshot> TryChange(absl::FunctionRef<absl::Status(Draft&)> change);
  absl::Status Change(absl::FunctionRef<void(Draft&)> change);

 private:
  absl::StatusOr<Snapshot> ReadSince(Clock::time_point not_before);
  absl::StatusOr<Snapshot> Read(Snapshot known, Clock::time_point now);

  Cluster& cluster_;
  std::mutex change_mutex_;

  // Callers that arrive during a read share the next.
  std::mutex read_mutex_;
  int64_t from_second_ = 0;  // All rows before it have been read.
  Clock::time_point watermark_time_;
  // The inserts since then that have been read too: their seconds, by their stamps.
  std::map<uint64_t, int64_t> seen_;

  std::mutex mutex_;
  Snapshot catalog_ = std::make_shared<const Catalog>();
  Clock::time_point read_time_;  // When the last read started.
  absl::Status failure_;
};

}  // namespace treefall::clickhouse
