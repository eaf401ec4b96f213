#include "analysis/remap/tokens/extent.h"

#include <algorithm>
#include <optional>
#include <vector>

namespace treefall::tokens {
namespace {

constexpr float kLikely = 0.5F;
// How many tokens are searched: for the last link of a span, and for a bracket's partner.
constexpr int32_t kLinkReach = 48;
constexpr int32_t kBracketReach = 4096;

int Nesting(int32_t symbol) {
  if (symbol == '(' || symbol == '[' || symbol == '{') return 1;
  return symbol == ')' || symbol == ']' || symbol == '}' ? -1 : 0;
}

// The end of the source from `end` on, once `depth` open brackets have closed. Else `end` itself.
int32_t Closed(const Stream& source, int32_t end, int depth) {
  for (int32_t at = end; depth > 0 && at < std::min(source.size(), end + kBracketReach); ++at) {
    depth += Nesting(source.symbols[at]);
    if (depth == 0) return at + 1;
  }
  return end;
}

bool IsBalanced(const Stream& stream, Range range) {
  int depth = 0;
  if (range.size() > kBracketReach) return false;
  for (int32_t at = range.begin; at < range.end; ++at) depth += Nesting(stream.symbols[at]);
  return depth == 0;
}

std::optional<int32_t> LastLinked(const Links& links, Range span, int32_t start) {
  for (int32_t token = span.end; token-- > std::max(span.begin, span.end - kLinkReach);) {
    const Link link = links.Best(token);
    if (link.chance >= kLikely && link.source >= start) return link.source;
  }
  return std::nullopt;
}

}  // namespace

Range ExtentOf(const Pair& pair, const Links& links, Range span, int32_t first, int32_t start) {
  const std::vector<int32_t>& source = pair.source.symbols;
  const int32_t last = LastLinked(links, {first, span.end}, start)
                           .value_or(span.end - first <= kLinkReach ? start : -1);
  // Signs and quotes before the first word belong to it.
  while (first > span.begin && !pair.source.StartsLine(start) && Nesting(source[start - 1]) == 0 &&
         links.Best(first - 1).source == start - 1 && links.Best(first - 1).chance >= kLikely) {
    --first;
    --start;
  }
  if (last < 0 || last - start > kBracketReach) return {start, start};
  if (!IsBalanced(pair.generated, span)) return {start, last + 1};

  // A translator's own brackets can pass for the author's, and it may drop those, so the source's
  // are paired anew.
  Range extent = {start, start};
  int depth = 0;
  for (; extent.end <= last; ++extent.end) {
    depth += Nesting(source[extent.end]);
    if (depth >= 0) continue;
    depth = 0;
    const auto closes = [](int32_t symbol) { return Nesting(symbol) < 0; };
    if (std::all_of(source.begin() + extent.end, source.begin() + last + 1, closes)) break;
    if (!pair.source.StartsLine(extent.begin) && Nesting(source[extent.begin - 1]) > 0) {
      --extent.begin;
    }
  }
  if (extent.empty()) return {start, start + 1};
  // `call(f)` came from `f()`.
  if (depth == 0 && pair.generated.symbols[span.end - 1] == ')' && source[extent.end - 1] != ')' &&
      extent.end + 1 < pair.source.size() && source[extent.end] == '(' &&
      source[extent.end + 1] == ')') {
    extent.end += 2;
  }
  extent.end = Closed(pair.source, extent.end, depth);
  return extent;
}

}  // namespace treefall::tokens
