#include "analysis/tree/leaf_report.h"

#include <algorithm>
#include <limits>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "analysis/graph/leaves.h"
#include "analysis/tree/members.h"

namespace treefall {
namespace {

// Nested groups may all share one stack.
constexpr int kMaxJoinedFrames = 100'000;
constexpr size_t kMaxJoinedBytes = size_t{16} << 20;

// Assigns new indexes in order of first use.
class Renumbering {
 public:
  uint32_t Of(uint32_t old) {
    const auto [known, added] = numbers_.try_emplace(old, old_.size());
    if (added) old_.push_back(old);
    return known->second;
  }

  size_t size() const { return old_.size(); }
  int Old(size_t number) const { return static_cast<int>(old_[number]); }

 private:
  absl::flat_hash_map<uint32_t, uint32_t> numbers_;
  std::vector<uint32_t> old_;
};

// Copies the leaf, and every exception and stack that the leaf, a thread or a task refers to.
void CopyReachable(const v1::Report& report, uint32_t leaf, v1::Report& result) {
  Renumbering exceptions;
  Renumbering stacks;
  exceptions.Of(leaf);
  for (size_t i = 0; i < exceptions.size(); ++i) {
    v1::Exception& copy = *result.add_exceptions() = report.exceptions(exceptions.Old(i));
    if (i == 0) copy.clear_stack();
    if (copy.has_stack()) copy.set_stack(stacks.Of(copy.stack()));
    if (copy.has_cause()) copy.set_cause(exceptions.Of(copy.cause()));
    if (copy.has_context()) copy.set_context(exceptions.Of(copy.context()));
    for (uint32_t& member : *copy.mutable_children()) member = exceptions.Of(member);
  }
  for (v1::Thread& thread : *result.mutable_threads()) {
    if (thread.has_stack()) thread.set_stack(stacks.Of(thread.stack()));
  }
  for (v1::Task& task : *result.mutable_tasks()) {
    if (task.has_stack()) task.set_stack(stacks.Of(task.stack()));
  }
  for (size_t i = 0; i < stacks.size(); ++i) *result.add_stacks() = report.stacks(stacks.Old(i));
}

// Gives the leaf the joined frames of `path`, whose last element is the leaf.
void JoinStacks(const v1::Report& report, const std::vector<const v1::Exception*>& path,
                v1::Report& result) {
  v1::Exception& leaf = *result.mutable_exceptions(0);
  leaf.clear_locals();
  leaf.clear_crossings();
  v1::Stack joined;
  uint64_t cut = 0;
  size_t bytes = 0;
  for (const v1::Exception* part : path) {
    const v1::Stack& stack = part->has_stack() ? report.stacks(static_cast<int>(part->stack()))
                                               : v1::Stack::default_instance();
    const int start = joined.frames_size();
    if ((start >= kMaxJoinedFrames || bytes >= kMaxJoinedBytes) && part != path.back()) {
      cut += stack.frames_size();
      continue;
    }
    bytes += stack.ByteSizeLong();
    joined.mutable_frames()->MergeFrom(stack.frames());
    for (const v1::Locals& locals : part->locals()) {
      (*leaf.add_locals() = locals).set_frame(start + locals.frame());
    }
    for (const v1::Crossing& crossing : part->crossings()) {
      (*leaf.add_crossings() = crossing).set_frame(start + crossing.frame());
    }
    if (cut == 0) continue;
    v1::Frame& after = *joined.mutable_frames(std::min(start, joined.frames_size() - 1));
    after.set_omitted_before(
        std::min<uint64_t>(after.omitted_before() + cut, std::numeric_limits<uint32_t>::max()));
  }
  if (joined.frames().empty()) return;
  leaf.set_stack(result.stacks_size());
  *result.add_stacks() = std::move(joined);
}

absl::Status NoSuchLeaf(const v1::Report& report, uint32_t leaf, size_t leaves) {
  const std::string range = leaves == 0   ? "it has no exception"
                            : leaves == 1 ? "its only leaf is 1"
                                          : absl::StrCat("its leaves are 1 to ", leaves);
  return absl::InvalidArgumentError(absl::StrCat("report ", absl::BytesToHexString(report.id()),
                                                 " has no leaf ", leaf, "; ", range));
}

}  // namespace

absl::StatusOr<v1::Report> LeafReport(const v1::Report& report, uint32_t leaf) {
  const std::vector<uint32_t> leaves = Leaves(report);
  if (leaf == 0 || leaf > leaves.size()) return NoSuchLeaf(report, leaf, leaves.size());

  std::vector<const v1::Exception*> path;
  for (const v1::Exception& group : report.enclosing()) path.push_back(&group);
  for (const uint32_t index : GroupMembers(report).PathTo(leaves[leaf - 1])) {
    path.push_back(&report.exceptions(static_cast<int>(index)));
  }
  v1::Report result = report;
  result.clear_enclosing();
  result.clear_exceptions();
  result.clear_stacks();
  CopyReachable(report, leaves[leaf - 1], result);
  JoinStacks(report, path, result);
  return result;
}

}  // namespace treefall
