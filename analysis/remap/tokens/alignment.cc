#include "analysis/remap/tokens/alignment.h"

#include <utility>

#include "analysis/remap/tokens/answers.h"
#include "analysis/remap/tokens/grams.h"
#include "analysis/remap/tokens/lattice.h"
#include "analysis/remap/tokens/model.h"
#include "analysis/remap/tokens/regions.h"
#include "analysis/remap/tokens/tokens.h"
#include "analysis/remap/tokens/trust.h"

namespace treefall {
namespace {

// How often the model learns from its own alignment and aligns again.
constexpr int kLessons = 1;

tokens::Answers Align(tokens::Pair pair) {
  if (pair.generated.symbols.empty() || pair.source.symbols.empty()) return {};
  tokens::JoinDecoratedWords(pair);
  const tokens::ShortGrams grams(pair);
  const tokens::Regions regions = tokens::FindRegions(pair, grams);
  tokens::Model model(pair, grams, regions);
  tokens::Links links = tokens::InferLinks(pair, regions, model);
  for (int lesson = 0; lesson < kLessons; ++lesson) {
    model.Learn(std::move(links));
    links = tokens::InferLinks(pair, regions, model);
  }
  std::vector<float> trust = tokens::Trust(pair, grams, regions, links);
  return {std::move(pair), std::move(links), std::move(trust)};
}

}  // namespace

struct Alignment::State {
  tokens::Answers answers;
};

Alignment::Alignment(std::string_view generated, std::string_view source)
    : state_(std::make_unique<State>(State{Align(tokens::Tokenize(generated, source))})) {}

Alignment::Alignment(Alignment&&) noexcept = default;
Alignment& Alignment::operator=(Alignment&&) noexcept = default;
Alignment::~Alignment() = default;

std::optional<Aligned> Alignment::Find(const TextSpan& generated) const {
  return state_->answers.Find(generated);
}

size_t Alignment::bytes() const { return sizeof(State) + state_->answers.bytes(); }

}  // namespace treefall
