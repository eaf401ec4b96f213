#include "analysis/remap/tokens/alignment.h"

#include <algorithm>
#include <utility>

#include "analysis/remap/tokens/model.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/reliability.h"
#include "analysis/remap/tokens/search_band.h"
#include "analysis/remap/tokens/span_mapper.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall {
namespace {

// The model is always re-estimated once from its own alignment. A second pass follows if the text
// is short, or if more than this share of its words is uncertain.
constexpr float kMaxUncertainShare = 0.02F;
constexpr int32_t kShortTextTokens = 4000;

bool NeedsAnotherPass(const tokens::TokenStream& generated, const tokens::Links& links) {
  float words = 0;
  float uncertain = 0;
  for (int32_t token = 0; token < generated.size(); ++token) {
    if (!tokens::IsWord(generated.symbols[token])) continue;
    ++words;
    uncertain += std::max(links.Best(token).probability, links.Inserted(token)) < 0.9F;
  }
  return generated.size() <= kShortTextTokens || uncertain > kMaxUncertainShare * words;
}

tokens::SpanMapper Align(tokens::TextPair pair) {
  if (pair.generated.symbols.empty() || pair.source.symbols.empty()) return {};
  tokens::JoinDecoratedWords(pair);
  const tokens::ShortNgrams ngrams(pair);
  const tokens::SeedMatches seeds = tokens::FindSeedMatches(pair, ngrams);
  tokens::Model model(pair, ngrams, seeds);
  tokens::Links links = tokens::InferLinks(pair, model);
  const auto learn = [&] {
    model.Learn(std::exchange(links, {}));
    links = tokens::InferLinks(pair, model);
  };
  learn();
  if (NeedsAnotherPass(pair.generated, links)) learn();
  std::vector<float> reliability = tokens::Reliability(pair, ngrams, seeds, links);
  return {std::move(pair), std::move(links), std::move(reliability)};
}

}  // namespace

struct Alignment::State {
  explicit State(tokens::TextPair pair)
      : too_large(pair.too_large), mapper(Align(std::move(pair))) {}

  bool too_large;
  tokens::SpanMapper mapper;
};

Alignment::Alignment(std::string_view generated, std::string_view source)
    : state_(std::make_unique<State>(tokens::Tokenize(generated, source))) {}

Alignment::Alignment(Alignment&&) noexcept = default;
Alignment& Alignment::operator=(Alignment&&) noexcept = default;
Alignment::~Alignment() = default;

std::optional<AlignedSpan> Alignment::Find(const TextSpan& generated) const {
  return state_->mapper.Find(generated);
}

bool Alignment::too_large() const { return state_->too_large; }

size_t Alignment::bytes() const { return sizeof(State) + state_->mapper.bytes(); }

}  // namespace treefall
