#include "analysis/remap/tokens/ngrams.h"

#include <algorithm>
#include <numeric>

namespace treefall::tokens {
namespace {

void Count(Grams& grams, int32_t kinds) {
  grams.in_generated.assign(kinds, 0);
  grams.in_source.assign(kinds, 0);
  for (const int32_t gram : grams.generated) ++grams.in_generated[gram];
  for (const int32_t gram : grams.source) ++grams.in_source[gram];
}

}  // namespace

Grams SingleTokens(const Pair& pair) {
  Grams grams{.generated = pair.generated.symbols, .source = pair.source.symbols};
  Count(grams, pair.symbols());
  return grams;
}

Grams Shapes(const Pair& pair) {
  Grams grams{.generated = pair.generated.symbols, .source = pair.source.symbols};
  for (int32_t& symbol : grams.generated) symbol = std::min(symbol, kFirstWord);
  for (int32_t& symbol : grams.source) symbol = std::min(symbol, kFirstWord);
  Count(grams, kFirstWord + 1);
  return grams;
}

std::array<Grams, 2> Skeletons(const Grams& one) {
  constexpr int32_t kMostImbalance = 5;
  Grams words;
  const auto pick = [&](const std::vector<int32_t>& symbols, std::vector<int32_t>& picked) {
    std::vector<int32_t> places;
    for (size_t at = 0; at < symbols.size(); ++at) {
      const int32_t symbol = symbols[at];
      const auto [fewer, more] = std::minmax(one.in_generated[symbol], one.in_source[symbol]);
      if (!IsWord(symbol) || more > kMostImbalance * fewer) continue;
      if (!picked.empty() && picked.back() == symbol) continue;
      picked.push_back(symbol);
      places.push_back(static_cast<int32_t>(at));
    }
    return places;
  };
  const std::vector<int32_t> in_generated = pick(one.generated, words.generated);
  const std::vector<int32_t> in_source = pick(one.source, words.source);
  Count(words, one.kinds());
  const auto in_place = [&](const Grams& runs) {
    Grams grams{.length = runs.length,
                .generated = std::vector(one.generated.size(), runs.kinds()),
                .source = std::vector(one.source.size(), runs.kinds() + 1)};
    for (size_t at = 0; at < runs.generated.size(); ++at) {
      grams.generated[in_generated[at]] = runs.generated[at];
    }
    for (size_t at = 0; at < runs.source.size(); ++at)
      grams.source[in_source[at]] = runs.source[at];
    Count(grams, runs.kinds() + 2);
    return grams;
  };
  const Grams three = Joined(Joined(words, words), words);
  return {in_place(three), in_place(Joined(three, three))};
}

// A counting sort brings equal heads together, so the time is linear whatever the input.
Grams Joined(const Grams& head, const Grams& tail) {
  const auto runs = [&](const std::vector<int32_t>& tails) {
    return std::max(static_cast<int32_t>(tails.size()) - head.length, 0);
  };
  Grams grams{.length = head.length + tail.length};
  const int32_t generated = runs(tail.generated);
  const int32_t source = runs(tail.source);
  grams.generated.resize(generated);
  grams.source.resize(source);

  std::vector<int32_t> ends(head.kinds() + 1);
  for (int32_t at = 0; at < generated; ++at) ++ends[head.generated[at] + 1];
  for (int32_t at = 0; at < source; ++at) ++ends[head.source[at] + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  struct Run {
    int32_t at;  // In the source, its complement.
    int32_t tail;
  };
  std::vector<Run> sorted(generated + source);
  for (int32_t at = 0; at < generated; ++at) {
    sorted[ends[head.generated[at]]++] = {at, tail.generated[at + head.length]};
  }
  for (int32_t at = 0; at < source; ++at) {
    sorted[ends[head.source[at]]++] = {~at, tail.source[at + head.length]};
  }

  std::vector<int32_t> latest(tail.kinds(), -1);
  int32_t kinds = 0;
  int32_t next = 0;
  for (const int32_t end : ends) {
    for (const int32_t first_of_head = kinds; next < end; ++next) {
      const Run run = sorted[next];
      if (latest[run.tail] < first_of_head) latest[run.tail] = kinds++;
      (run.at < 0 ? grams.source[~run.at] : grams.generated[run.at]) = latest[run.tail];
    }
  }
  Count(grams, kinds);
  return grams;
}

Occurrences::Occurrences(const Grams& grams)
    : starts_(grams.kinds() + 1, static_cast<int32_t>(grams.source.size())),
      places_(grams.source.size()) {
  std::partial_sum(grams.in_source.begin(), grams.in_source.end(), starts_.begin());
  for (auto at = static_cast<int32_t>(grams.source.size()); at-- > 0;) {
    places_[--starts_[grams.source[at]]] = at;
  }
}

}  // namespace treefall::tokens
