#include "storage/clickhouse/db/catalog.h"

#include <algorithm>
#include <array>

#include "storage/clickhouse/db/cluster.h"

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

}  // namespace treefall::clickhouse
