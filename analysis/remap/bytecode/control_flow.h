// Walks backwards through the instructions of an expression.
#pragma once

#include <cstdint>
#include <optional>
#include <unordered_map>

#include "treefall/v1/code.pb.h"

namespace treefall {

// Instructions are known by their index in `code`, which must outlive this. Every answer is less
// than the index that was given, so a walk ends whatever the instructions say.
class ControlFlow {
 public:
  explicit ControlFlow(const v1::Code& code);

  // An instruction that can run just before this one.
  std::optional<int> Before(int index) const;

  bool IsCall(int index) const;
  // The last instruction of the expression that gives what a call calls.
  std::optional<int> Callee(int call) const;

 private:
  int64_t EffectOnTheWay(int from, int to) const;

  const v1::Code& code_;
  std::unordered_map<uint32_t, int> jump_to_;  // By its target, the last forward jump.
};

}  // namespace treefall
