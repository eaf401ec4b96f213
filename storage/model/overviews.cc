#include "storage/model/overviews.h"

#include <algorithm>

namespace treefall {

HostSpread SpreadOf(const absl::flat_hash_map<std::string, uint64_t>& reports_by_host) {
  constexpr ptrdiff_t kNamed = 3;
  std::vector<std::pair<uint64_t, std::string_view>> ranked;
  ranked.reserve(reports_by_host.size());
  for (const auto& [host, reports] : reports_by_host) {
    if (!host.empty()) ranked.emplace_back(~reports, host);
  }
  const auto end = ranked.begin() + std::min(std::ssize(ranked), kNamed);
  std::ranges::partial_sort(ranked, end);
  HostSpread spread{ranked.size()};
  for (auto each = ranked.begin(); each != end; ++each) spread.most.emplace_back(each->second);
  return spread;
}

}  // namespace treefall
