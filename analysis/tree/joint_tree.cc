#include "analysis/tree/joint_tree.h"

#include <algorithm>
#include <cstdint>
#include <optional>
#include <tuple>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/tree/branches.h"

namespace treefall {
namespace {

// The second stage of building a tree: inserts the branches into a trie, in which stacks share the
// nodes of their common outer frames.
class Forest {
 public:
  // `branches` must outlive this. Repeating a stack below different groups may add at most 200,000
  // nodes, or fewer with long names. Beyond that, the repeated frames are left out and counted in
  // `omitted_before`.
  explicit Forest(const Branches& branches);

  // The tree below one root of the branches. A node's children are sorted by descending count. With
  // `leaves_first`, the children that fork again come after the others.
  GroupTree TreeOf(uint32_t root, bool leaves_first) const;

 private:
  struct Node {
    uint32_t parent = 0;
    PathStep step;
    uint64_t count = 0;
    bool forks = false;
    TaskStart start;
    std::vector<uint32_t> children;
    // The branches that end here.
    std::vector<uint32_t> branches;
  };

  void Insert(uint32_t index, uint32_t parent, const StackPath& path);
  const std::vector<uint32_t>& InsertPath(uint32_t from, uint32_t path_index,
                                          const StackPath& path);
  uint32_t Child(uint32_t parent, const PathStep& step);
  void Describe(const Node& node, GroupTree& out) const;

  const Branches& branches_;
  std::vector<Node> nodes_;
  std::vector<uint32_t> node_of_branch_;
  // By parent and label.
  absl::flat_hash_map<std::pair<uint32_t, uint32_t>, uint32_t> children_;
  // By start node and path: the node of each step.
  absl::flat_hash_map<std::pair<uint32_t, uint32_t>, std::vector<uint32_t>> inserted_paths_;
  std::vector<bool> used_paths_;
  std::vector<size_t> path_costs_;  // In nodes.
  size_t node_budget_ = 200'000;
};

Forest::Forest(const Branches& branches) : branches_(branches) {
  const std::vector<StackPath> paths = branches.FoldedPaths();
  used_paths_.resize(paths.size());
  for (const StackPath& path : paths) {
    constexpr size_t kNodeBytes = 256;
    size_t& cost = path_costs_.emplace_back();
    for (const PathStep& step : path.steps)
      cost += 1 + branches.labels()[step.label].ByteSizeLong() / kNodeBytes;
  }
  for (uint32_t index = 0; index < branches.all().size(); ++index) {
    const Branch& branch = branches.all()[index];
    if (branch.parent) {
      Insert(index, *branch.parent, paths[branch.path]);
    } else {
      node_of_branch_.push_back(nodes_.size());
      nodes_.push_back({.parent = node_of_branch_.back()});
    }
  }
  for (size_t index = nodes_.size(); index-- > 0;) {
    Node& node = nodes_[index];
    std::ranges::sort(node.children, [&](uint32_t a, uint32_t b) {
      return nodes_[a].count != nodes_[b].count ? nodes_[a].count > nodes_[b].count : a < b;
    });
    if (node.parent == index) continue;
    Node& parent = nodes_[node.parent];
    parent.count = SaturatingAdd(parent.count, node.count);
    parent.forks = parent.forks || node.forks || parent.children.size() > 1;
  }
}

void Forest::Insert(uint32_t index, uint32_t parent, const StackPath& path) {
  const Branch& branch = branches_.all()[index];
  const uint32_t from = node_of_branch_[parent];
  const std::vector<uint32_t>& frames = InsertPath(from, branch.path, path);
  const uint32_t left_out = frames.empty() ? path.step_of_frame.size() : 0;
  const uint32_t end = Child(frames.empty() ? from : frames.back(), {branch.label, left_out});
  node_of_branch_.push_back(end);
  nodes_[end].count = SaturatingAdd(nodes_[end].count, branch.count);
  nodes_[end].branches.push_back(index);
  for (const auto& [frame, start] : branch.task_starts) {
    const bool on_frame = !frames.empty() && frame < path.step_of_frame.size();
    TaskStart& joint = nodes_[on_frame ? frames[path.step_of_frame[frame]] : end].start;
    if (joint.kind == v1::Crossing::KIND_UNSPECIFIED) joint.kind = start.kind;
    if (joint.kind == start.kind) joint.names.Add(start.names);
  }
}

const std::vector<uint32_t>& Forest::InsertPath(uint32_t from, uint32_t path_index,
                                                const StackPath& path) {
  const auto [known, added] = inserted_paths_.try_emplace({from, path_index});
  std::vector<uint32_t>& frames = known->second;
  if (!added) return frames;
  if (used_paths_[path_index]) {
    if (path_costs_[path_index] > node_budget_) return frames;
    node_budget_ -= path_costs_[path_index];
  }
  used_paths_[path_index] = true;
  for (const PathStep& step : path.steps) {
    frames.push_back(Child(frames.empty() ? from : frames.back(), step));
  }
  return frames;
}

uint32_t Forest::Child(uint32_t parent, const PathStep& step) {
  const auto [known, added] = children_.try_emplace({parent, step.label}, nodes_.size());
  if (added) {
    nodes_[parent].children.push_back(nodes_.size());
    nodes_.push_back({.parent = parent, .step = step});
  }
  PathStep& joint = nodes_[known->second].step;
  joint.omitted_before = std::max(joint.omitted_before, step.omitted_before);
  if (std::tie(step.cycle_turns, step.cycle_frames) >
      std::tie(joint.cycle_turns, joint.cycle_frames)) {
    joint.cycle_turns = step.cycle_turns;
    joint.cycle_frames = step.cycle_frames;
  }
  return known->second;
}

void Forest::Describe(const Node& node, GroupTree& out) const {
  v1::TreeNode& described = *out.tree.add_nodes();
  described = branches_.labels()[node.step.label];
  described.set_count(node.count);
  described.set_cycle_frames(node.step.cycle_frames);
  described.set_cycle_turns(node.step.cycle_turns);
  described.set_omitted_before(node.step.omitted_before);
  described.set_crossing(node.start.kind);
  for (const std::string& name : node.start.names.texts) described.add_tasks(name);
  described.set_more_tasks(node.start.names.more);

  TextSample messages;
  std::vector<uint32_t>& exceptions = out.exceptions.emplace_back();
  for (const uint32_t index : node.branches) {
    const Branch& branch = branches_.all()[index];
    messages.Add(branch.messages);
    exceptions.insert(exceptions.end(), branch.exceptions.begin(), branch.exceptions.end());
  }
  for (const std::string& message : messages.texts) described.add_messages(message);
  described.set_more_messages(messages.more);
}

GroupTree Forest::TreeOf(uint32_t root, bool leaves_first) const {
  GroupTree out;
  std::vector<std::pair<uint32_t, std::optional<uint32_t>>> pending;  // With the output parent.
  const auto plan = [&](uint32_t node, std::optional<uint32_t> output_index) {
    const std::vector<uint32_t>& children = nodes_[node].children;
    for (const bool comes_last : {true, false}) {
      for (size_t i = children.size(); i-- > 0;) {
        if ((leaves_first && nodes_[children[i]].forks) == comes_last)
          pending.emplace_back(children[i], output_index);
      }
    }
  };
  plan(node_of_branch_[root], std::nullopt);
  while (!pending.empty()) {
    const auto [node, parent] = pending.back();
    pending.pop_back();
    const int output_index = out.tree.nodes_size();
    Describe(nodes_[node], out);
    if (parent) out.tree.mutable_nodes(output_index)->set_parent(*parent);
    plan(node, output_index);
  }
  return out;
}

}  // namespace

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
  state_->reports = SaturatingAdd(state_->reports, weight);
  Branches::Reader(report, state_->branches).AddCaptured(state_->root, weight);
}

v1::Tree JointTree::Finish() const {
  v1::Tree tree = Forest(state_->branches).TreeOf(state_->root, /*leaves_first=*/false).tree;
  tree.set_reports(state_->reports);
  if (!state_->is_sample) return tree;
  // A value that varies this much in the sampled reports almost certainly varies in the others too.
  constexpr int kMinVariedValues = 10;
  for (v1::TreeNode& node : *tree.mutable_nodes()) {
    if (node.messages_size() >= kMinVariedValues) node.set_more_messages(true);
    if (node.tasks_size() >= kMinVariedValues) node.set_more_tasks(true);
  }
  return tree;
}

std::map<uint32_t, GroupTree> GroupTreesOf(const v1::Report& report) {
  Branches branches(/*keep_exceptions=*/true);
  Branches::Reader reader(report, branches);
  std::map<uint32_t, uint32_t> roots;
  const auto add_root = [&](uint32_t index) {
    const v1::Exception& group = report.exceptions(static_cast<int>(index));
    if ((group.children().empty() && group.children_omitted() == 0) || roots.contains(index))
      return;
    const uint32_t root = roots[index] = branches.AddRoot();
    index == 0 ? reader.AddCaptured(root, 1) : reader.AddGroup(root, index);
  };
  if (!report.exceptions().empty()) add_root(0);
  for (const v1::Exception& exception : report.exceptions()) {
    if (exception.has_cause()) add_root(exception.cause());
    if (exception.has_context()) add_root(exception.context());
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
