// Counts the leaves of exception groups, which may share members or form cycles.
#pragma once

#include <cstdint>
#include <limits>
#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall {

// Counts saturate, since 64 nested groups that each contain the next one twice would overflow.
inline uint64_t SaturatingAdd(uint64_t a, uint64_t b) {
  return __builtin_add_overflow(a, b, &a) ? std::numeric_limits<uint64_t>::max() : a;
}
inline uint64_t SaturatingMultiply(uint64_t a, uint64_t b) {
  return __builtin_mul_overflow(a, b, &a) ? std::numeric_limits<uint64_t>::max() : a;
}

// A report's graph of groups and members, with each cycle broken where a traceback would meet it.
// It is built in linear time without recursion. Every index in the report must be in range.
class GroupMembers {
 public:
  explicit GroupMembers(const v1::Report& report);

  // Whether `member`, a child of `group`, leads to a leaf without closing a cycle.
  bool Holds(uint32_t group, uint32_t member) const {
    return nodes_[member].finished < nodes_[group].finished && nodes_[member].leaves > 0;
  }

  // The number of leaves at or below an exception, including repeats and omitted members. It is 0
  // for a group whose members all close cycles.
  uint64_t LeavesOf(uint32_t exception) const { return nodes_[exception].leaves; }

  // The groups through which a traceback first reaches an exception, outermost first, then itself.
  std::vector<uint32_t> PathTo(uint32_t exception) const;

 private:
  static constexpr uint32_t kNone = std::numeric_limits<uint32_t>::max();

  struct Node {
    bool seen = false;
    uint32_t group = kNone;
    // The exception's rank in post-order.
    uint32_t finished = kNone;
    uint64_t leaves = 0;
  };

  void Finish(const v1::Exception& exception, uint32_t index, uint32_t rank);

  std::vector<Node> nodes_;
};

}  // namespace treefall
