// The first stage of building a joint tree: merges the equal exceptions and stacks of reports into
// branches. joint_tree.cc then turns the branches into nodes.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/tree/members.h"
#include "treefall/v1/report.pb.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// A frame of a stack. The fields after `label` mean the same as in TreeNode.
struct PathStep {
  // Frames with equal labels share a node.
  uint32_t label = 0;
  uint32_t omitted_before = 0;
  uint32_t cycle_frames = 0;
  uint32_t cycle_turns = 0;

  bool operator==(const PathStep&) const = default;

  template <typename Hash>
  friend Hash AbslHashValue(Hash hash, const PathStep& step) {
    return Hash::combine(std::move(hash), step.label, step.omitted_before, step.cycle_turns);
  }
};

// A stack, outermost first.
struct StackPath {
  std::vector<PathStep> steps;
  // For each frame of the original stack, the index of the step that represents it.
  std::vector<uint32_t> step_of_frame;
};

// The first 50 distinct texts, each shortened to 500 bytes.
struct TextSample {
  void Add(std::string_view text);
  void Add(const TextSample& other);

  std::vector<std::string> texts;
  bool more = false;
};

// The tasks or threads that start at one frame.
struct TaskStart {
  v1::Crossing::Kind kind = v1::Crossing::KIND_UNSPECIFIED;
  TextSample names;
};

// The exceptions that have the same type, the same stack and the same enclosing groups.
struct Branch {
  // The branch of the enclosing group. Absent for a root, which represents no exception.
  std::optional<uint32_t> parent;
  uint32_t path = 0;
  uint32_t label = 0;
  // The number of leaves that are not counted in a branch below this one.
  uint64_t count = 0;
  TextSample messages;
  // By frame index. The index past the innermost frame means the exception itself.
  std::map<uint32_t, TaskStart> task_starts;
  // Indexes into Report.exceptions. Filled only with `keep_exceptions`.
  std::vector<uint32_t> exceptions;
};

class Branches {
 public:
  explicit Branches(bool keep_exceptions) : keep_exceptions_(keep_exceptions) {}

  uint32_t AddRoot();

  // Adds one report's exceptions below roots, in linear time and space. If very many paths lead to
  // one group, its members appear under only some of them, but the counts stay exact.
  class Reader {
   public:
    // Both arguments must outlive the reader.
    Reader(const v1::Report& report, Branches& branches);

    // Adds the captured exception, below the groups that enclose it.
    void AddCaptured(uint32_t root, uint64_t weight);
    // Adds a group without its own frames.
    void AddGroup(uint32_t root, uint32_t group);

   private:
    struct Visit {
      uint32_t branch;
      uint32_t exception;
      uint64_t weight;
    };

    uint32_t AddBranch(uint32_t parent, const v1::Exception& exception, bool with_frames = true);
    void Descend(Visit top);
    bool MayExpand(uint32_t group);

    const v1::Report& report_;
    Branches& owner_;
    GroupMembers members_;
    std::vector<std::optional<uint32_t>> paths_;  // By the index of a stack.
    std::vector<bool> expanded_;
    int64_t work_budget_;
  };

  // Each branch comes after its parent.
  const std::vector<Branch>& all() const { return branches_; }
  // Each label has only the fields that distinguish nodes, and a frame's `module` and `in_app`.
  const std::vector<v1::TreeNode>& labels() const { return labels_; }
  // Indexed by Branch::path, with recursion folded.
  std::vector<StackPath> FoldedPaths() const;

 private:
  uint32_t LabelOf(const v1::Frame& frame);
  uint32_t LabelOf(const v1::Exception& exception);
  uint32_t PathOf(const v1::Stack& stack);

  bool keep_exceptions_;
  std::vector<Branch> branches_;
  std::vector<v1::TreeNode> labels_;
  absl::flat_hash_map<std::tuple<std::string, std::string, std::optional<int32_t>>, uint32_t>
      frame_labels_;
  absl::flat_hash_map<std::pair<std::string, std::string>, uint32_t> exception_labels_;
  absl::flat_hash_map<std::vector<PathStep>, uint32_t> paths_;
  // By parent, path and label.
  absl::flat_hash_map<std::tuple<uint32_t, uint32_t, uint32_t>, uint32_t> by_key_;
};

}  // namespace treefall
