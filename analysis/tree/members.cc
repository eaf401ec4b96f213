#include "analysis/tree/members.h"

#include <algorithm>
#include <utility>

namespace treefall {

GroupMembers::GroupMembers(const v1::Report& report) : nodes_(report.exceptions_size()) {
  uint32_t rank = 0;
  std::vector<std::pair<uint32_t, int>> open;  // Each exception with its next child.
  for (uint32_t start = 0; start < nodes_.size(); ++start) {
    if (!std::exchange(nodes_[start].seen, true)) open.emplace_back(start, 0);
    while (!open.empty()) {
      const uint32_t index = open.back().first;
      const int next = open.back().second++;
      const v1::Exception& exception = report.exceptions(static_cast<int>(index));
      if (next == exception.children_size()) {
        Finish(exception, index, rank++);
        open.pop_back();
      } else if (Node& member = nodes_[exception.children(next)]; !member.seen) {
        member = {.seen = true, .group = index};
        open.emplace_back(exception.children(next), 0);
      }
    }
  }
}

void GroupMembers::Finish(const v1::Exception& exception, uint32_t index, uint32_t rank) {
  nodes_[index].finished = rank;
  uint64_t leaves = exception.children_omitted();
  for (const uint32_t member : exception.children()) {
    if (Holds(index, member)) leaves = SaturatingAdd(leaves, LeavesOf(member));
  }
  nodes_[index].leaves = leaves == 0 && exception.children().empty() ? 1 : leaves;
}

std::vector<uint32_t> GroupMembers::PathTo(uint32_t exception) const {
  std::vector<uint32_t> path;
  for (uint32_t at = exception; at != kNone; at = nodes_[at].group) path.push_back(at);
  std::ranges::reverse(path);
  return path;
}

}  // namespace treefall
