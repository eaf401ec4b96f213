// Decides which occurrence of a name on a line each instruction was compiled from.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

namespace treefall {

// A name or constant in an instruction or a token.
struct Mention {
  int key;           // Equal for equal names.
  bool is_constant;  // Constants weigh less, since the compiler folds, drops and adds them.
};

struct Pairing {
  static constexpr int kNone = -1;
  std::vector<int> tokens;  // For each instruction mention, the index of its token, or kNone.
  int64_t score = 0;        // Rises with the pairs found, and falls with the unpaired tokens.
};

// Pairs the two sequences by their longest common subsequence. Code that the compiler emits twice,
// as for `while` and `finally`, is paired with the same tokens twice. The work is subtracted from
// `budget`. If that is too small, a name is paired only if it occurs equally often on both sides.
Pairing PairInOrder(std::span<const Mention> instructions, std::span<const Mention> tokens,
                    size_t& budget);

}  // namespace treefall
