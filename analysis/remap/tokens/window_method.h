// The classic way to remap with no map, kept as the baseline for Alignment: equal tokens are paired
// off, best first, by the edit distance between the five tokens on either side of each.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "analysis/remap/tokens/alignment.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/tokens.h"
#include "analysis/text/text_span.h"

namespace treefall {

// For one thread at a time: a symbol's tokens are paired off when it is first asked for.
class WindowMethod {
 public:
  WindowMethod(std::string_view generated, std::string_view source);

  // The method has no measure of chance. `confidence` is how alike the two windows are.
  std::optional<Aligned> Find(const TextSpan& generated);
  bool too_large() const { return pair_.too_large; }

 private:
  std::optional<int32_t> PartnerOf(int32_t token);
  void PairOff(int32_t symbol);
  int Distance(int32_t token, int32_t source) const;

  tokens::Pair pair_;
  tokens::Occurrences occurrences_;
  std::vector<std::vector<int32_t>> unpaired_;  // Generated tokens, by symbol.
  std::vector<std::optional<int32_t>> partners_;
};

}  // namespace treefall
