#include "analysis/tree/joint_tree.h"

#include <utility>

#include "analysis/tree/branches.h"
#include "analysis/tree/forest.h"

namespace treefall {

struct JointTree::State {
  Branches branches{/*keep_exceptions=*/false};
  uint32_t root = branches.AddRoot();
  uint64_t reports = 0;
  bool is_sample = false;  // Some reports were counted, but not read.
};

JointTree::JointTree() : state_(std::make_unique<State>()) {}
JointTree::~JointTree() = default;

void JointTree::Add(const v1::Report& report, uint64_t weight) {
  if (weight == 0) return;
  state_->is_sample |= weight > 1;
  state_->reports = CappedSum(state_->reports, weight);
  Branches::Reader(report, state_->branches).AddCaptured(state_->root, weight);
}

v1::Tree JointTree::Finish() const {
  v1::Tree tree = Forest(state_->branches).TreeOf(state_->root, /*leaves_first=*/false).tree;
  tree.set_reports(state_->reports);
  if (!state_->is_sample) return tree;
  // What varied this much in those that were read will have varied in the rest.
  constexpr int kVaried = 10;
  for (v1::TreeNode& node : *tree.mutable_nodes()) {
    if (node.messages_size() >= kVaried) node.set_more_messages(true);
    if (node.tasks_size() >= kVaried) node.set_more_tasks(true);
  }
  return tree;
}

std::map<uint32_t, GroupTree> GroupTreesOf(const v1::Report& report) {
  Branches branches(/*keep_exceptions=*/true);
  Branches::Reader reader(report, branches);
  std::map<uint32_t, uint32_t> roots;
  const auto plant = [&](uint32_t index) {
    const v1::Exception& group = report.exceptions(static_cast<int>(index));
    if ((group.children().empty() && group.children_omitted() == 0) || roots.contains(index))
      return;
    const uint32_t root = roots[index] = branches.AddRoot();
    index == 0 ? reader.AddCaptured(root, 1) : reader.AddGroup(root, index);
  };
  if (!report.exceptions().empty()) plant(0);
  for (const v1::Exception& exception : report.exceptions()) {
    if (exception.has_cause()) plant(exception.cause());
    if (exception.has_context()) plant(exception.context());
  }

  const Forest forest(branches);
  std::map<uint32_t, GroupTree> trees;
  for (const auto& [index, root] : roots) {
    trees[index] = forest.TreeOf(root, /*leaves_first=*/true);
    trees[index].tree.set_reports(1);
  }
  return trees;
}

}  // namespace treefall
