// The baseline that Alignment is compared with. It pairs equal tokens greedily, by the edit
// distance between the five tokens on either side of each.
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

// Not thread-safe: the tokens of a symbol are paired when Find() first needs them.
class WindowMethod {
 public:
  WindowMethod(std::string_view generated, std::string_view source);

  // `confidence` is the similarity of the two windows, and is not a probability.
  std::optional<AlignedSpan> Find(const TextSpan& generated);
  bool too_large() const { return pair_.too_large; }

 private:
  std::optional<int32_t> PartnerOf(int32_t token);
  void PairTokens(int32_t symbol);
  int Distance(int32_t token, int32_t source) const;

  tokens::TextPair pair_;
  tokens::Occurrences occurrences_;
  std::vector<std::vector<int32_t>> unpaired_;  // Generated tokens, by symbol.
  std::vector<std::optional<int32_t>> partners_;
};

}  // namespace treefall
