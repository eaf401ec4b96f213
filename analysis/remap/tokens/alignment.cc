#include "analysis/remap/tokens/alignment.h"

#include <algorithm>
#include <utility>

#include "analysis/remap/tokens/forward_backward.h"
#include "analysis/remap/tokens/model.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/reliability.h"
#include "analysis/remap/tokens/search_band.h"
#include "analysis/remap/tokens/span_mapper.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall {
namespace {

// The model learns from its own alignment and aligns again. It does so a second time for a short
// text, and for one with more than this share of its words in doubt.
constexpr float kMostDoubt = 0.02F;
constexpr int32_t kShortText = 4000;

bool NeedsLesson(const tokens::Stream& generated, const tokens::Links& links) {
  float words = 0;
  float doubtful = 0;
  for (int32_t token = 0; token < generated.size(); ++token) {
    if (!tokens::IsWord(generated.symbols[token])) continue;
    ++words;
    doubtful += std::max(links.Best(token).chance, links.Inserted(token)) < 0.9F;
  }
  return generated.size() <= kShortText || doubtful > kMostDoubt * words;
}

tokens::Answers Align(tokens::Pair pair) {
  if (pair.generated.symbols.empty() || pair.source.symbols.empty()) return {};
  tokens::JoinDecoratedWords(pair);
  const tokens::ShortGrams grams(pair);
  const tokens::Regions regions = tokens::FindRegions(pair, grams);
  tokens::Model model(pair, grams, regions);
  tokens::Links links = tokens::InferLinks(pair, model);
  const auto learn = [&] {
    model.Learn(std::exchange(links, {}));
    links = tokens::InferLinks(pair, model);
  };
  learn();
  if (NeedsLesson(pair.generated, links)) learn();
  std::vector<float> trust = tokens::Trust(pair, grams, regions, links);
  return {std::move(pair), std::move(links), std::move(trust)};
}

}  // namespace

struct Alignment::State {
  explicit State(tokens::Pair pair) : too_large(pair.too_large), answers(Align(std::move(pair))) {}

  bool too_large;
  tokens::Answers answers;
};

Alignment::Alignment(std::string_view generated, std::string_view source)
    : state_(std::make_unique<State>(tokens::Tokenize(generated, source))) {}

Alignment::Alignment(Alignment&&) noexcept = default;
Alignment& Alignment::operator=(Alignment&&) noexcept = default;
Alignment::~Alignment() = default;

std::optional<Aligned> Alignment::Find(const TextSpan& generated) const {
  return state_->answers.Find(generated);
}

bool Alignment::too_large() const { return state_->too_large; }

size_t Alignment::bytes() const { return sizeof(State) + state_->answers.bytes(); }

}  // namespace treefall
