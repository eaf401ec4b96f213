#include "analysis/remap/bytecode/pairing.h"

#include <algorithm>
#include <numeric>
#include <unordered_map>

namespace treefall {
namespace {

constexpr int kMaxCodeCopies = 6;

int Weight(const Mention& mention) { return mention.is_constant ? 1 : 3; }

// Finds the heaviest common subsequence of the `unpaired` instructions and the tokens, preferring
// early matches. Returns its weight.
int PairOnce(std::span<const Mention> instructions, const std::vector<int>& unpaired,
             std::span<const Mention> tokens, std::vector<int>& paired) {
  const size_t width = tokens.size() + 1;
  std::vector<int> best((unpaired.size() + 1) * width);
  const auto if_paired = [&](size_t row, size_t column) {
    const bool equal = instructions[unpaired[row]].key == tokens[column].key;
    return equal ? best[(row + 1) * width + column + 1] + Weight(tokens[column]) : -1;
  };
  for (size_t row = unpaired.size(); row-- > 0;) {
    for (size_t column = tokens.size(); column-- > 0;) {
      best[row * width + column] = std::max({if_paired(row, column), best[row * width + column + 1],
                                             best[(row + 1) * width + column]});
    }
  }
  for (size_t row = 0, column = 0; row < unpaired.size() && column < tokens.size();) {
    const int here = best[row * width + column];
    if (here == if_paired(row, column)) {
      paired[unpaired[row++]] = static_cast<int>(column++);
    } else if (here == best[row * width + column + 1]) {
      ++column;
    } else {
      ++row;
    }
  }
  return best[0];
}

int64_t PairByCount(std::span<const Mention> instructions, std::span<const Mention> tokens,
                    std::vector<int>& paired) {
  struct Indexes {
    std::vector<int> instructions, tokens;
  };
  std::unordered_map<int, Indexes> by_key;
  for (int at = 0; at < std::ssize(tokens); ++at) by_key[tokens[at].key].tokens.push_back(at);
  for (int at = 0; at < std::ssize(instructions); ++at) {
    if (!instructions[at].is_constant) by_key[instructions[at].key].instructions.push_back(at);
  }
  int64_t weight = 0;
  for (const auto& [key, indexes] : by_key) {
    if (indexes.instructions.size() != indexes.tokens.size()) continue;
    for (size_t at = 0; at < indexes.tokens.size(); ++at) {
      paired[indexes.instructions[at]] = indexes.tokens[at];
      weight += Weight(tokens[indexes.tokens[at]]);
    }
  }
  return weight;
}

}  // namespace

Pairing PairInOrder(std::span<const Mention> instructions, std::span<const Mention> tokens,
                    size_t& budget) {
  Pairing pairing{.tokens = std::vector<int>(instructions.size(), Pairing::kNone)};
  for (const Mention& token : tokens) pairing.score -= Weight(token);
  std::vector<int> unpaired(instructions.size());
  std::iota(unpaired.begin(), unpaired.end(), 0);
  for (int copy = 0; copy < kMaxCodeCopies && !unpaired.empty(); ++copy) {
    const size_t steps = (unpaired.size() + 1) * (tokens.size() + 1);
    if (steps > budget) {
      if (copy == 0) pairing.score += 2 * PairByCount(instructions, tokens, pairing.tokens);
      break;
    }
    budget -= steps;
    const int64_t weight = PairOnce(instructions, unpaired, tokens, pairing.tokens);
    if (weight == 0) break;
    if (copy == 0) pairing.score += 2 * weight;
    std::erase_if(unpaired, [&](int at) {
      return pairing.tokens[at] != Pairing::kNone || instructions[at].is_constant;
    });
  }
  return pairing;
}

}  // namespace treefall
