#pragma once

#include <cstdint>
#include <limits>
#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall {

// Counts stop at the largest number, which 64 groups that each hold the next twice would pass.
inline uint64_t CappedSum(uint64_t a, uint64_t b) {
  return __builtin_add_overflow(a, b, &a) ? std::numeric_limits<uint64_t>::max() : a;
}
inline uint64_t CappedProduct(uint64_t a, uint64_t b) {
  return __builtin_mul_overflow(a, b, &a) ? std::numeric_limits<uint64_t>::max() : a;
}

// How a report's groups hold their members, with cycles broken where a traceback would meet them.
// It is made in linear time, with no call stack. Every index in the report must be in range.
class Members {
 public:
  explicit Members(const v1::Report& report);

  // Whether `member`, one of the children of `group`, leads to any leaf without closing a cycle.
  bool Holds(uint32_t group, uint32_t member) const {
    return facts_[member].finished < facts_[group].finished && facts_[member].leaves > 0;
  }

  // The leaves at or below an exception, each as often as it stands, and the members that a limit
  // cut. It is 0 for a group that only closes cycles.
  uint64_t LeavesOf(uint32_t exception) const { return facts_[exception].leaves; }

  // The groups through which a traceback first reaches an exception, outermost first, and itself.
  std::vector<uint32_t> PathTo(uint32_t exception) const;

 private:
  static constexpr uint32_t kNone = std::numeric_limits<uint32_t>::max();

  struct Facts {
    bool seen = false;
    uint32_t group = kNone;
    // Its rank in the order that the walk leaves exceptions.
    uint32_t finished = kNone;
    uint64_t leaves = 0;
  };

  void Finish(const v1::Exception& exception, uint32_t index, uint32_t rank);

  std::vector<Facts> facts_;
};

}  // namespace treefall
