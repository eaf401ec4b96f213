// The first half of making a tree: what reports say, with all that is equal kept once.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <span>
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

// A frame of a stack. The fields after `label` are TreeNode's.
struct PathStep {
  // Equal for frames that a tree does not tell apart.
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
struct Path {
  std::vector<PathStep> steps;
  // For each frame of the stack as it was, the index of the step that stands for it.
  std::vector<uint32_t> step_of_frame;
};

// Folds each recursion through up to 32 frames into one turn, in linear time.
//
// Up to three turns stay as they are, as in CPython's tracebacks: they are more often a decorator
// that was used twice than a recursion. But once any of the paths takes a turn four times, it folds
// in all of them, so that every depth has the same steps. Nothing folds across a limit's cut.
void FoldRecursion(std::span<Path> paths);

// The first 50 distinct texts, each shortened to 500 bytes.
struct Sample {
  void Add(std::string_view text);
  void Add(const Sample& other);

  std::vector<std::string> texts;
  bool more = false;
};

// The tasks or threads that begin at one place.
struct Entry {
  v1::Crossing::Kind kind = v1::Crossing::KIND_UNSPECIFIED;
  Sample names;
};

// The exceptions of one type that were raised through one stack, in the same groups.
struct Branch {
  // The branch of their group. Absent for a root, which is only a place to hang branches from.
  std::optional<uint32_t> parent;
  uint32_t path = 0;
  uint32_t label = 0;
  // The leaves that are in no branch below it.
  uint64_t count = 0;
  Sample messages;
  // By the index of a frame. One past the innermost stands for the exception.
  std::map<uint32_t, Entry> entries;
  // Indexes into Report.exceptions, if they are kept.
  std::vector<uint32_t> exceptions;
};

class Branches {
 public:
  explicit Branches(bool keep_exceptions) : keep_exceptions_(keep_exceptions) {}

  uint32_t AddRoot();

  // Hangs the exceptions of one report from roots, in time and space that are linear in it. A group
  // that is reached by very many different ways shows its members on only some; counts stay whole.
  class Reader {
   public:
    // Both must outlive this.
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

    uint32_t Hang(uint32_t parent, const v1::Exception& exception, bool with_frames = true);
    void Descend(Visit top);
    bool MayOpen(uint32_t group);

    const v1::Report& report_;
    Branches& owner_;
    Members members_;
    std::vector<std::optional<uint32_t>> paths_;  // By the index of a stack.
    std::vector<bool> opened_;
    int64_t spare_work_;
  };

  // Each comes after its parent.
  const std::vector<Branch>& all() const { return branches_; }
  // Each has only the fields that tell nodes apart, and a frame's `module` and `in_app`.
  const std::vector<v1::TreeNode>& labels() const { return labels_; }
  // By Branch::path, with recursion folded.
  std::vector<Path> FoldedPaths() const;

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
