#include "analysis/remap/tokens/window_method.h"

#include <algorithm>
#include <array>
#include <numeric>
#include <span>
#include <utility>

namespace treefall {
namespace {

constexpr int kWindowTokens = 5;
// Comparing all pairs is quadratic. Above this limit, only tokens of similar rank are compared.
constexpr size_t kMaxComparisons = 4'000'000;

using Window = std::array<int32_t, kWindowTokens>;

Window WindowOf(const tokens::TokenStream& stream, int32_t token, int direction) {
  Window window;
  for (int step = 0; step < kWindowTokens; ++step) {
    const int32_t at = token + direction * (step + 1);
    window[step] = at >= 0 && at < stream.size() ? stream.symbols[at] : -1;
  }
  return window;
}

int Levenshtein(const Window& left, const Window& right) {
  std::array<int, kWindowTokens + 1> row;
  std::iota(row.begin(), row.end(), 0);
  for (const int32_t symbol : left) {
    int diagonal = row[0]++;
    for (int at = 0; at < kWindowTokens; ++at) {
      const int best = std::min({diagonal + (symbol != right[at]), row[at] + 1, row[at + 1] + 1});
      diagonal = std::exchange(row[at + 1], best);
    }
  }
  return row[kWindowTokens];
}

}  // namespace

WindowMethod::WindowMethod(std::string_view generated, std::string_view source)
    : pair_(tokens::Tokenize(generated, source)),
      occurrences_(tokens::Unigrams(pair_)),
      unpaired_(pair_.symbols()),
      partners_(pair_.generated.size()) {
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    unpaired_[pair_.generated.symbols[token]].push_back(token);
  }
}

int WindowMethod::Distance(int32_t token, int32_t source) const {
  return Levenshtein(WindowOf(pair_.generated, token, -1), WindowOf(pair_.source, source, -1)) +
         Levenshtein(WindowOf(pair_.generated, token, 1), WindowOf(pair_.source, source, 1));
}

void WindowMethod::PairTokens(int32_t symbol) {
  const std::vector<int32_t> generated = std::exchange(unpaired_[symbol], {});
  const std::span<const int32_t> sources = occurrences_.Of(symbol);
  if (generated.empty()) return;
  const size_t width = std::min(sources.size(), kMaxComparisons / generated.size());
  std::array<std::vector<std::pair<int32_t, int32_t>>, 2 * kWindowTokens + 1> by_distance;
  for (size_t rank = 0; rank < generated.size(); ++rank) {
    const size_t middle = rank * sources.size() / generated.size();
    const size_t first = std::min(middle - std::min(middle, width / 2), sources.size() - width);
    for (size_t other = first; other < first + width; ++other) {
      by_distance[Distance(generated[rank], sources[other])].emplace_back(generated[rank], other);
    }
  }
  std::vector<bool> taken(sources.size());
  for (const auto& pairs : by_distance) {
    for (const auto& [token, other] : pairs) {
      if (partners_[token] || taken[other]) continue;
      partners_[token] = sources[other];
      taken[other] = true;
    }
  }
}

std::optional<int32_t> WindowMethod::PartnerOf(int32_t token) {
  PairTokens(pair_.generated.symbols[token]);
  return partners_[token];
}

std::optional<AlignedSpan> WindowMethod::Find(const TextSpan& generated) {
  const tokens::Range range = tokens::TokensOf(pair_.generated.positions, generated);
  for (int32_t token = range.begin; token < range.end; ++token) {
    const int32_t symbol = pair_.generated.symbols[token];
    if (token > range.begin && !tokens::IsWord(symbol)) continue;
    const std::optional<int32_t> partner = PartnerOf(token);
    if (!partner) continue;
    const tokens::TokenPosition position = pair_.source.positions[*partner];
    AlignedSpan found{.span = {.line = position.line},
                      .confidence = 1 - Distance(token, *partner) / (2.0 * kWindowTokens)};
    if (!generated.column) return found;
    found.span.column = position.column;
    if (pair_.IsName(symbol)) found.name = pair_.spellings[symbol];
    const std::optional<int32_t> last =
        generated.end_column ? PartnerOf(range.end - 1) : std::nullopt;
    if (last && *last >= *partner) {
      found.span.end_line = pair_.source.positions[*last].line;
      found.span.end_column = pair_.source.positions[*last].end_column;
    }
    return found;
  }
  return std::nullopt;
}

}  // namespace treefall
