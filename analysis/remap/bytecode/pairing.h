// Decides which occurrence of a name on a line each instruction came from.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

namespace treefall {

// What an instruction or a token names.
struct Mention {
  int key;           // Equal for equal names.
  bool is_constant;  // The compiler folds, drops and adds those, so they count for less.
};

struct Pairing {
  static constexpr int kNone = -1;
  std::vector<int> tokens;  // For each instruction's mention, the index of its token's.
  int64_t score = 0;        // Higher where more is paired, and fewer tokens are left over.
};

// Pairs the two in order, as far as they agree. Code that the compiler wrote twice, as it does for
// `while` and `finally`, gets the same tokens twice. `budget` is the steps left to spend: with too
// few, a name is paired only if both sides have it equally often.
Pairing PairInOrder(std::span<const Mention> instructions, std::span<const Mention> tokens,
                    size_t& budget);

}  // namespace treefall
