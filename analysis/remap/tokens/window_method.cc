#include "analysis/remap/tokens/window_method.h"

#include <algorithm>
#include <array>
#include <numeric>
#include <span>
#include <utility>

namespace treefall {
namespace {

constexpr int kSide = 5;
// Comparing all pairs is quadratic. Past this many, a token meets only those of about its rank.
constexpr size_t kMostComparisons = 4'000'000;

using Side = std::array<int32_t, kSide>;

Side SideOf(const tokens::Stream& stream, int32_t token, int direction) {
  Side side;
  for (int step = 0; step < kSide; ++step) {
    const int32_t at = token + direction * (step + 1);
    side[step] = at >= 0 && at < stream.size() ? stream.symbols[at] : -1;
  }
  return side;
}

int Levenshtein(const Side& left, const Side& right) {
  std::array<int, kSide + 1> row;
  std::iota(row.begin(), row.end(), 0);
  for (const int32_t symbol : left) {
    int diagonal = row[0]++;
    for (int at = 0; at < kSide; ++at) {
      const int best = std::min({diagonal + (symbol != right[at]), row[at] + 1, row[at + 1] + 1});
      diagonal = std::exchange(row[at + 1], best);
    }
  }
  return row[kSide];
}

}  // namespace

WindowMethod::WindowMethod(std::string_view generated, std::string_view source)
    : pair_(tokens::Tokenize(generated, source)),
      occurrences_(tokens::SingleTokens(pair_)),
      unpaired_(pair_.symbols()),
      partners_(pair_.generated.size()) {
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    unpaired_[pair_.generated.symbols[token]].push_back(token);
  }
}

int WindowMethod::Distance(int32_t token, int32_t source) const {
  return Levenshtein(SideOf(pair_.generated, token, -1), SideOf(pair_.source, source, -1)) +
         Levenshtein(SideOf(pair_.generated, token, 1), SideOf(pair_.source, source, 1));
}

void WindowMethod::PairOff(int32_t symbol) {
  const std::vector<int32_t> ours = std::exchange(unpaired_[symbol], {});
  const std::span<const int32_t> theirs = occurrences_.Of(symbol);
  if (ours.empty()) return;
  const size_t width = std::min(theirs.size(), kMostComparisons / ours.size());
  std::array<std::vector<std::pair<int32_t, int32_t>>, 2 * kSide + 1> by_distance;
  for (size_t rank = 0; rank < ours.size(); ++rank) {
    const size_t middle = rank * theirs.size() / ours.size();
    const size_t first = std::min(middle - std::min(middle, width / 2), theirs.size() - width);
    for (size_t other = first; other < first + width; ++other) {
      by_distance[Distance(ours[rank], theirs[other])].emplace_back(ours[rank], other);
    }
  }
  std::vector<bool> taken(theirs.size());
  for (const auto& pairs : by_distance) {
    for (const auto& [token, other] : pairs) {
      if (partners_[token] || taken[other]) continue;
      partners_[token] = theirs[other];
      taken[other] = true;
    }
  }
}

std::optional<int32_t> WindowMethod::PartnerOf(int32_t token) {
  PairOff(pair_.generated.symbols[token]);
  return partners_[token];
}

std::optional<Aligned> WindowMethod::Find(const TextSpan& generated) {
  const tokens::Range range = tokens::TokensOf(pair_.generated.places, generated);
  for (int32_t token = range.begin; token < range.end; ++token) {
    const int32_t symbol = pair_.generated.symbols[token];
    if (token > range.begin && !tokens::IsWord(symbol)) continue;
    const std::optional<int32_t> partner = PartnerOf(token);
    if (!partner) continue;
    const tokens::Place place = pair_.source.places[*partner];
    Aligned found{.span = {.line = place.line},
                  .confidence = 1 - Distance(token, *partner) / (2.0 * kSide)};
    if (!generated.column) return found;
    found.span.column = place.column;
    if (pair_.IsName(symbol)) found.name = pair_.spellings[symbol];
    const std::optional<int32_t> last =
        generated.end_column ? PartnerOf(range.end - 1) : std::nullopt;
    if (last && *last >= *partner) {
      found.span.end_line = pair_.source.places[*last].line;
      found.span.end_column = pair_.source.places[*last].end_column;
    }
    return found;
  }
  return std::nullopt;
}

}  // namespace treefall
