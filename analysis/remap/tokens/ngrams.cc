#include "analysis/remap/tokens/ngrams.h"

#include <algorithm>
#include <numeric>

namespace treefall::tokens {
namespace {

void Count(Ngrams& ngrams, int32_t id_count) {
  ngrams.in_generated.assign(id_count, 0);
  ngrams.in_source.assign(id_count, 0);
  for (const int32_t ngram : ngrams.generated) ++ngrams.in_generated[ngram];
  for (const int32_t ngram : ngrams.source) ++ngrams.in_source[ngram];
}

}  // namespace

Ngrams Unigrams(const TextPair& pair) {
  Ngrams ngrams{.generated = pair.generated.symbols, .source = pair.source.symbols};
  Count(ngrams, pair.symbols());
  return ngrams;
}

Ngrams TokenShapes(const TextPair& pair) {
  Ngrams ngrams{.generated = pair.generated.symbols, .source = pair.source.symbols};
  for (int32_t& symbol : ngrams.generated) symbol = std::min(symbol, kFirstWord);
  for (int32_t& symbol : ngrams.source) symbol = std::min(symbol, kFirstWord);
  Count(ngrams, kFirstWord + 1);
  return ngrams;
}

std::array<Ngrams, 2> SharedWordNgrams(const Ngrams& unigrams) {
  constexpr int32_t kMaxCountRatio = 5;
  Ngrams words;
  const auto pick = [&](const std::vector<int32_t>& symbols, std::vector<int32_t>& picked) {
    std::vector<int32_t> positions;
    for (size_t at = 0; at < symbols.size(); ++at) {
      const int32_t symbol = symbols[at];
      const auto [fewer, more] =
          std::minmax(unigrams.in_generated[symbol], unigrams.in_source[symbol]);
      if (!IsWord(symbol) || more > kMaxCountRatio * fewer) continue;
      if (!picked.empty() && picked.back() == symbol) continue;
      picked.push_back(symbol);
      positions.push_back(static_cast<int32_t>(at));
    }
    return positions;
  };
  const std::vector<int32_t> generated_starts = pick(unigrams.generated, words.generated);
  const std::vector<int32_t> source_starts = pick(unigrams.source, words.source);
  Count(words, unigrams.id_count());
  const auto at_token_positions = [&](const Ngrams& runs) {
    Ngrams ngrams{.length = runs.length,
                  .generated = std::vector(unigrams.generated.size(), runs.id_count()),
                  .source = std::vector(unigrams.source.size(), runs.id_count() + 1)};
    for (size_t at = 0; at < runs.generated.size(); ++at) {
      ngrams.generated[generated_starts[at]] = runs.generated[at];
    }
    for (size_t at = 0; at < runs.source.size(); ++at)
      ngrams.source[source_starts[at]] = runs.source[at];
    Count(ngrams, runs.id_count() + 2);
    return ngrams;
  };
  const Ngrams trigrams = Concatenate(Concatenate(words, words), words);
  return {at_token_positions(trigrams), at_token_positions(Concatenate(trigrams, trigrams))};
}

// A counting sort groups equal prefixes, so the time is linear for any input.
Ngrams Concatenate(const Ngrams& prefix, const Ngrams& suffix) {
  const auto runs = [&](const std::vector<int32_t>& suffixes) {
    return std::max(static_cast<int32_t>(suffixes.size()) - prefix.length, 0);
  };
  Ngrams ngrams{.length = prefix.length + suffix.length};
  const int32_t generated = runs(suffix.generated);
  const int32_t source = runs(suffix.source);
  ngrams.generated.resize(generated);
  ngrams.source.resize(source);

  std::vector<int32_t> ends(prefix.id_count() + 1);
  for (int32_t at = 0; at < generated; ++at) ++ends[prefix.generated[at] + 1];
  for (int32_t at = 0; at < source; ++at) ++ends[prefix.source[at] + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  struct Entry {
    int32_t at;  // A generated position, or the bitwise complement of a source position.
    int32_t suffix;
  };
  std::vector<Entry> sorted(generated + source);
  for (int32_t at = 0; at < generated; ++at) {
    sorted[ends[prefix.generated[at]]++] = {at, suffix.generated[at + prefix.length]};
  }
  for (int32_t at = 0; at < source; ++at) {
    sorted[ends[prefix.source[at]]++] = {~at, suffix.source[at + prefix.length]};
  }

  std::vector<int32_t> latest(suffix.id_count(), -1);
  int32_t id_count = 0;
  int32_t next = 0;
  for (const int32_t end : ends) {
    for (const int32_t first_of_prefix = id_count; next < end; ++next) {
      const Entry entry = sorted[next];
      if (latest[entry.suffix] < first_of_prefix) latest[entry.suffix] = id_count++;
      (entry.at < 0 ? ngrams.source[~entry.at] : ngrams.generated[entry.at]) = latest[entry.suffix];
    }
  }
  Count(ngrams, id_count);
  return ngrams;
}

Occurrences::Occurrences(const Ngrams& ngrams)
    : starts_(ngrams.id_count() + 1, static_cast<int32_t>(ngrams.source.size())),
      positions_(ngrams.source.size()) {
  std::partial_sum(ngrams.in_source.begin(), ngrams.in_source.end(), starts_.begin());
  for (auto at = static_cast<int32_t>(ngrams.source.size()); at-- > 0;) {
    positions_[--starts_[ngrams.source[at]]] = at;
  }
}

}  // namespace treefall::tokens
