#include "analysis/graph/leaves.h"

namespace treefall {

std::vector<uint32_t> Leaves(const v1::Report& report) {
  if (report.exceptions().empty()) return {};
  if (report.exceptions(0).children().empty()) return {0};

  std::vector<uint32_t> leaves;
  std::vector<bool> seen(report.exceptions_size());
  std::vector<uint32_t> pending = {0};
  while (!pending.empty()) {
    const uint32_t index = pending.back();
    pending.pop_back();
    if (index >= seen.size() || seen[index]) continue;
    seen[index] = true;
    const auto& children = report.exceptions(static_cast<int>(index)).children();
    if (children.empty()) leaves.push_back(index);
    pending.insert(pending.end(), children.rbegin(), children.rend());
  }
  if (leaves.empty()) leaves.push_back(0);
  return leaves;
}

Title TitleOf(const v1::Report& report) {
  if (report.exceptions().empty()) return {};
  const v1::Exception& leaf = report.exceptions(static_cast<int>(Leaves(report).front()));
  return {leaf.type(), leaf.message()};
}

}  // namespace treefall
