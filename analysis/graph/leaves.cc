#include "analysis/graph/leaves.h"

namespace treefall {

std::vector<RaisedLeaf> RaisedLeaves(const v1::Report& report) {
  if (report.exceptions().empty()) return {};
  const v1::Exception& captured = report.exceptions(0);
  const RaisedLeaf root{0, captured.has_stack() ? std::optional(captured.stack()) : std::nullopt};
  if (captured.children().empty()) return {root};

  std::vector<RaisedLeaf> leaves;
  std::vector<bool> seen(report.exceptions_size());
  std::vector<RaisedLeaf> pending = {root};
  while (!pending.empty()) {
    RaisedLeaf next = pending.back();
    pending.pop_back();
    if (next.exception >= seen.size() || seen[next.exception]) continue;
    seen[next.exception] = true;
    const v1::Exception& exception = report.exceptions(static_cast<int>(next.exception));
    if (exception.has_stack()) next.stack = exception.stack();
    if (exception.children().empty()) leaves.push_back(next);
    for (int i = exception.children_size() - 1; i >= 0; --i) {
      pending.push_back({exception.children(i), next.stack});
    }
  }
  if (leaves.empty()) leaves.push_back(root);
  return leaves;
}

std::vector<uint32_t> Leaves(const v1::Report& report) {
  std::vector<uint32_t> indexes;
  for (const RaisedLeaf& leaf : RaisedLeaves(report)) indexes.push_back(leaf.exception);
  return indexes;
}

Title TitleOf(const v1::Report& report) {
  if (report.exceptions().empty()) return {};
  const v1::Exception& leaf = report.exceptions(static_cast<int>(Leaves(report).front()));
  return {leaf.type(), leaf.message()};
}

}  // namespace treefall
