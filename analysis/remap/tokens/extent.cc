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

// The end of the text from `end` on, once `depth` open brackets have closed. Else `end` itself.
int32_t Closed(const Stream& text, int32_t end, int depth) {
  for (int32_t at = end; depth > 0 && at < std::min(text.size(), end + kBracketReach); ++at) {
    depth += Nesting(text.symbols[at]);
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

// A string's prefix and extra quotes belong to it, though translators drop them.
int32_t StartOfString(const Stream& source, int32_t start) {
  if (source.symbols[start] != '"') return start;
  while (!source.StartsLine(start)) {
    const Place before = source.places[start - 1];
    if (before.end_column != source.places[start].column) break;
    if (IsWord(source.symbols[start - 1]) && before.end_column - before.column <= 2)
      return start - 1;
    if (source.symbols[start - 1] != '"') break;
    --start;
  }
  return start;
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
  start = StartOfString(pair.source, start);
  if (last < 0 || last - start > kBracketReach) return {start, start};
  if (!IsBalanced(pair.generated, span)) return {start, last + 1};

  // A translator's own brackets can pass for the author's, and it may drop those, so the source's
  // are paired anew.
  const bool is_enclosed = Closed(pair.generated, span.begin + 1, 1) == span.end;
  while (!is_enclosed && start < last && source[start] == '(' && source[start + 1] == '(' &&
         !pair.source.StartsLine(start + 1)) {
    ++start;
  }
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
