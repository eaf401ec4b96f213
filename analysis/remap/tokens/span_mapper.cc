#include "analysis/remap/tokens/span_mapper.h"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <map>
#include <optional>
#include <utility>
#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {
namespace {

constexpr float kLeastConfidence = 0.1F;
constexpr float kNegligible = 0.01F;
// How many tokens are heard: from the start of a span, to each side of it, and of a whole line.
constexpr int32_t kSpanReach = 48;
constexpr int32_t kNeighbourReach = 12;
constexpr int32_t kLineReach = 4096;
constexpr int32_t kMostUsesOfTemporary = 6;
// How far each kind of indirect evidence is believed.
constexpr float kByTemporary = 0.7F;
constexpr float kByNeighbours = 0.85F;
constexpr float kByLineBefore = 0.25F;
constexpr float kEnoughNeighbours = 0.5F;  // Fewer votes are believed less.

// A word that is declared before its use is claimed twice. The claim from the longer copy wins.
std::vector<float> Standing(const Links& links, const std::vector<float>& trust) {
  constexpr int32_t kLongCopy = 4;
  const auto tokens = static_cast<int32_t>(trust.size());
  std::vector<float> standing(tokens);
  for (int32_t begin = 0, end = 1; begin < tokens; begin = end++) {
    while (end < tokens && links.Best(end).chance > 0.5F && links.Best(end - 1).chance > 0.5F &&
           links.Best(end).source == links.Best(end - 1).source + 1) {
      ++end;
    }
    for (int32_t token = begin; token < end; ++token) {
      const float weight = std::min(end - begin, kLongCopy) * std::max(trust[token], kNegligible);
      standing[token] = weight * weight;
    }
  }
  return standing;
}

std::vector<int32_t> Temporaries(const Pair& pair) {
  std::vector<int32_t> firsts(pair.symbols(), -1);
  std::vector<int32_t> uses(pair.symbols());
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    const int32_t symbol = pair.generated.symbols[token];
    if (++uses[symbol] == 1 && pair.IsName(symbol)) firsts[symbol] = token;
    if (uses[symbol] > kMostUsesOfTemporary) firsts[symbol] = -1;
  }
  for (const int32_t symbol : pair.source.symbols) firsts[symbol] = -1;
  return firsts;
}

// Finds the whole of the source's expression, once it is known about where it starts.
// The source tokens for the generated `span`, of which `first` came from the source token `start`.
// The range starts on the line of `start`, and is empty if its end is unknown.
Range ExtentOf(const Pair& pair, const Links& links, Range span, int32_t first, int32_t start);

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

}  // namespace

// Votes for source lines.
class Answers::Ballot {
 public:
  struct Line {
    int32_t number = 0;
    float votes = 0;
    // The source token with the greatest single vote, and the generated token that cast it.
    float greatest = 0;
    int32_t source = 0;
    int32_t voter = 0;
  };

  void Add(const Line& vote) {
    Line& line = lines_[vote.number];
    const float votes = line.votes + vote.votes;
    if (vote.greatest >= line.greatest) line = vote;
    line.votes = votes;
    total_ += vote.votes;
  }

  // Adds the votes of another ballot, which then name no token.
  void AddLines(const Ballot& other, float weight) {
    for (const auto& [number, line] : other.lines_) Add({number, line.votes * weight});
  }

  Line Winner() const {
    Line best;
    for (const auto& [number, line] : lines_) {
      if (line.votes > best.votes) best = line;
    }
    return best;
  }

  float total() const { return total_; }

 private:
  std::map<int32_t, Line> lines_;
  float total_ = 0;
};

Answers::Answers(Pair pair, Links links, std::vector<float> trust)
    : pair_(std::move(pair)),
      links_(std::move(links)),
      trust_(std::move(trust)),
      standing_(Standing(links_, trust_)),
      claims_(pair_.source.size()),
      temporaries_(Temporaries(pair_)) {
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    for (const Link link : links_.Of(token)) claims_[link.source] += link.chance * standing_[token];
  }
}

float Answers::Credit(int32_t token, int32_t source) const {
  return 1 / std::max(claims_[source] / standing_[token] - 0.2F, 1.0F);
}

bool Answers::IsCopy(int32_t token, int32_t source) const {
  return pair_.generated.symbols[token] == pair_.source.symbols[source];
}

float Answers::Vote(int32_t token, float weight, Ballot& ballot) const {
  for (const auto [source, chance] : links_.Of(token)) {
    const float votes = weight * chance * Credit(token, source) * trust_[token];
    ballot.Add({pair_.source.places[source].line, votes, votes, source, token});
  }
  return links_.Inserted(token);
}

// A temporary belongs with the author's code that was first stored in it.
float Answers::VoteByTemporary(Range tokens, float weight, Ballot& ballot) const {
  const int32_t first = temporaries_[pair_.generated.symbols[tokens.begin]];
  if (first < 0 || first >= tokens.begin) return weight;
  // A variable of the author's under a new name is better placed by the line that it is on.
  if (links_.Inserted(first) < 0.5F) weight = VoteByNeighbours(tokens.begin, weight, ballot);
  return (1 - kByTemporary) * weight + VoteByNeighbours(first, kByTemporary * weight, ballot);
}

// What a translator inserts mostly belongs with what follows it on the line.
float Answers::VoteByNeighbours(int32_t first, float weight, Ballot& ballot) const {
  const Range line = TokensOfLine(pair_.generated.places, pair_.generated.places[first].line);
  Ballot near;
  float trust = 0;
  for (const int32_t direction : {1, -1}) {
    float pull = direction > 0 ? 1 : 0.4F;
    for (int32_t step = 1; step <= kNeighbourReach; ++step) {
      const int32_t token = first + direction * step;
      if (token < line.begin || token >= line.end) break;
      const float inserted =
          Vote(token, IsWord(pair_.generated.symbols[token]) ? pull : pull / 3, near);
      trust = std::max(trust, trust_[token]);
      pull *= 0.5F + 0.42F * inserted;
    }
  }
  const float scale = weight / std::max(near.total(), kEnoughNeighbours);
  ballot.AddLines(near, kByNeighbours * trust * scale);
  return weight - scale * near.total();
}

// A line that is all the translator's may be the second half of a statement.
void Answers::VoteByLineBefore(int32_t first, float weight, Ballot& ballot) const {
  const std::vector<Place>& places = pair_.generated.places;
  const Range before = TokensOfLine(places, places[first].line - 1);
  if (!before.empty()) VoteByNeighbours(before.end - 1, kByLineBefore * weight, ballot);
}

// Any token of the line may be the one that failed, so each source line gets its share of them.
std::optional<Aligned> Answers::FindLine(Range tokens) const {
  Ballot ballot;
  float linked = 0;
  const int32_t stride = tokens.size() / kLineReach + 1;
  for (int32_t token = tokens.begin; token < tokens.end; token += stride) {
    const Link best = links_.Best(token);
    const bool word = IsWord(pair_.generated.symbols[token]);
    const float weight = !word ? 0.1F : IsCopy(token, best.source) ? 1 : 0.4F;
    linked += weight * (1 - Vote(token, weight, ballot));
  }
  const Ballot::Line winner = ballot.Winner();
  const float confidence = winner.votes / std::max(linked, 0.8F);
  if (confidence < kLeastConfidence) return std::nullopt;
  return Aligned{.span = {.line = winner.number}, .confidence = std::min(confidence, 1.0F)};
}

std::optional<Aligned> Answers::Find(const TextSpan& span) const {
  const Range tokens = TokensOf(pair_.generated.places, span);
  if (tokens.empty()) return std::nullopt;
  if (!span.column) return FindLine(tokens);

  // The span starts at its first token that the author wrote.
  Ballot ballot;
  float rest = Vote(tokens.begin, 1, ballot);
  for (int32_t token = tokens.begin + 1; token < std::min(tokens.end, tokens.begin + kSpanReach);
       ++token) {
    // Where a word is written out several times, its copies share one chance, so they add up.
    const float linked = 1 - links_.Inserted(token);
    if (!IsWord(pair_.generated.symbols[token]) || linked == 0) continue;
    const float taken = std::min(linked, rest);
    Vote(token, taken / linked, ballot);
    rest -= taken;
  }
  if (rest > kNegligible) rest = VoteByTemporary(tokens, rest, ballot);
  if (rest > kNegligible) rest = VoteByNeighbours(tokens.begin, rest, ballot);
  if (rest > kNegligible) VoteByLineBefore(tokens.begin, rest, ballot);
  const Ballot::Line winner = ballot.Winner();
  if (winner.votes < kLeastConfidence) return std::nullopt;

  Aligned found{.span = {.line = winner.number}, .confidence = std::min(winner.votes, 1.0F)};
  if (winner.greatest < winner.votes / 3) return found;
  const Range extent = ExtentOf(pair_, links_, tokens, winner.voter, winner.source);
  found.span.column = pair_.source.places[extent.begin].column;
  const int32_t symbol = pair_.source.symbols[extent.begin];
  if (IsWord(pair_.generated.symbols[tokens.begin]) && pair_.IsName(symbol)) {
    found.name = pair_.spellings[symbol];
  }
  if (span.end_line && span.end_column && !extent.empty()) {
    found.span.end_line = pair_.source.places[extent.end - 1].line;
    found.span.end_column = pair_.source.places[extent.end - 1].end_column;
  }
  return found;
}

size_t Answers::bytes() const {
  size_t sum = links_.bytes() +
               (trust_.capacity() + standing_.capacity() + claims_.capacity()) * sizeof(float) +
               temporaries_.capacity() * sizeof(int32_t);
  for (const Stream* stream : {&pair_.generated, &pair_.source}) {
    sum += stream->symbols.capacity() * sizeof(int32_t) + stream->places.capacity() * sizeof(Place);
  }
  for (const std::string& spelling : pair_.spellings) sum += sizeof(std::string) + spelling.size();
  return sum;
}

}  // namespace treefall::tokens
