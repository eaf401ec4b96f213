#include "analysis/tree/forest.h"

#include <algorithm>
#include <optional>
#include <tuple>

namespace treefall {

Forest::Forest(const Branches& branches) : branches_(branches) {
  const std::vector<Path> paths = branches.FoldedPaths();
  used_paths_.resize(paths.size());
  for (uint32_t index = 0; index < branches.all().size(); ++index) {
    const Branch& branch = branches.all()[index];
    if (branch.parent) {
      Grow(index, *branch.parent, paths[branch.path]);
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
    parent.count = CappedSum(parent.count, node.count);
    parent.forks = parent.forks || node.forks || parent.children.size() > 1;
  }
}

void Forest::Grow(uint32_t index, uint32_t parent, const Path& path) {
  const Branch& branch = branches_.all()[index];
  const uint32_t from = node_of_branch_[parent];
  const std::vector<uint32_t>& frames = Lay(from, branch.path, path);
  const uint32_t left_out = frames.empty() ? path.step_of_frame.size() : 0;
  const uint32_t end = Child(frames.empty() ? from : frames.back(), {branch.label, left_out});
  node_of_branch_.push_back(end);
  nodes_[end].count = CappedSum(nodes_[end].count, branch.count);
  nodes_[end].branches.push_back(index);
  for (const auto& [frame, entry] : branch.entries) {
    const bool on_frame = !frames.empty() && frame < path.step_of_frame.size();
    Entry& joint = nodes_[on_frame ? frames[path.step_of_frame[frame]] : end].entry;
    if (joint.kind == v1::Crossing::KIND_UNSPECIFIED) joint.kind = entry.kind;
    if (joint.kind == entry.kind) joint.names.Add(entry.names);
  }
}

const std::vector<uint32_t>& Forest::Lay(uint32_t from, uint32_t path_index, const Path& path) {
  const auto [known, added] = laid_.try_emplace({from, path_index});
  std::vector<uint32_t>& frames = known->second;
  if (!added) return frames;
  if (used_paths_[path_index]) {
    if (path.steps.size() > spare_nodes_) return frames;
    spare_nodes_ -= path.steps.size();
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
  described.set_crossing(node.entry.kind);
  for (const std::string& name : node.entry.names.texts) described.add_tasks(name);
  described.set_more_tasks(node.entry.names.more);

  Sample messages;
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
  std::vector<std::pair<uint32_t, std::optional<uint32_t>>> pending;  // With the drawn parent.
  const auto plan = [&](uint32_t node, std::optional<uint32_t> drawn) {
    const std::vector<uint32_t>& children = nodes_[node].children;
    for (const bool comes_last : {true, false}) {
      for (size_t i = children.size(); i-- > 0;) {
        if ((leaves_first && nodes_[children[i]].forks) == comes_last)
          pending.emplace_back(children[i], drawn);
      }
    }
  };
  plan(node_of_branch_[root], std::nullopt);
  while (!pending.empty()) {
    const auto [node, parent] = pending.back();
    pending.pop_back();
    const int drawn = out.tree.nodes_size();
    Describe(nodes_[node], out);
    if (parent) out.tree.mutable_nodes(drawn)->set_parent(*parent);
    plan(node, drawn);
  }
  return out;
}

}  // namespace treefall
