#include "analysis/remap/tokens/answers.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <utility>

namespace treefall::tokens {
namespace {

constexpr float kLeastConfidence = 0.1F;
// How many tokens are heard: from the start of a span, to each side of it, and of a whole line.
constexpr int32_t kSpanReach = 24;
constexpr int32_t kNeighbourReach = 12;
constexpr int32_t kLineReach = 4096;

int Nesting(int32_t symbol) {
  if (symbol == '(' || symbol == '[' || symbol == '{') return 1;
  return symbol == ')' || symbol == ']' || symbol == '}' ? -1 : 0;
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
      claims_(pair_.source.size()) {
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    for (const Link link : links_.Of(token)) claims_[link.source] += link.chance * trust_[token];
  }
}

float Answers::Credit(int32_t source) const { return 1 / std::max(claims_[source] - 0.2F, 1.0F); }

bool Answers::IsCopy(int32_t token, int32_t source) const {
  return pair_.generated.symbols[token] == pair_.source.symbols[source];
}

float Answers::Vote(int32_t token, float weight, Ballot& ballot) const {
  for (const auto [source, chance] : links_.Of(token)) {
    const float votes = weight * chance * Credit(source) * trust_[token];
    ballot.Add({pair_.source.places[source].line, votes, votes, source, token});
  }
  return links_.Inserted(token);
}

// What a translator inserts mostly belongs with what follows it on the line.
void Answers::VoteByNeighbours(Range tokens, float weight, Ballot& ballot) const {
  const Range line =
      TokensOfLine(pair_.generated.places, pair_.generated.places[tokens.begin].line);
  Ballot near;
  float trust = 0;
  for (const int32_t direction : {1, -1}) {
    float pull = direction > 0 ? 1 : 0.4F;
    for (int32_t step = 1; step <= kNeighbourReach; ++step) {
      const int32_t token = tokens.begin + direction * step;
      if (token < line.begin || token >= line.end) break;
      const float inserted =
          Vote(token, IsWord(pair_.generated.symbols[token]) ? pull : pull / 3, near);
      trust = std::max(trust, trust_[token]);
      pull *= 0.5F + 0.42F * inserted;
    }
  }
  ballot.AddLines(near, 0.85F * weight * trust / (near.total() + 0.05F));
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

std::optional<int32_t> Answers::EndOf(Range tokens, int32_t start) const {
  const std::vector<int32_t>& source = pair_.source.symbols;
  for (int32_t token = tokens.end; token-- > std::max(tokens.begin, tokens.end - kSpanReach);) {
    const Link link = links_.Best(token);
    if (link.chance < 0.5F || link.source < start) continue;
    if (link.source - start > kLineReach) return std::nullopt;
    // A closing bracket of the translator's can pass for one of the author's, and the reverse.
    int32_t end = start;
    int depth = Nesting(source[start]);
    while (end < link.source && depth + Nesting(source[end + 1]) >= 0) {
      depth += Nesting(source[++end]);
    }
    int wanted = 0;
    for (int32_t in = tokens.begin; in < std::min(tokens.end, tokens.begin + kLineReach); ++in) {
      wanted += Nesting(pair_.generated.symbols[in]);
    }
    while (depth > wanted && end + 1 < pair_.source.size() && Nesting(source[end + 1]) < 0) {
      depth += Nesting(source[++end]);
    }
    return end;
  }
  return std::nullopt;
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
    if (IsWord(pair_.generated.symbols[token])) rest *= Vote(token, rest, ballot);
  }
  if (rest > 0.01F) VoteByNeighbours(tokens, rest, ballot);
  const Ballot::Line winner = ballot.Winner();
  if (winner.votes < kLeastConfidence) return std::nullopt;

  Aligned found{.span = {.line = winner.number}, .confidence = std::min(winner.votes, 1.0F)};
  if (winner.greatest < winner.votes / 3) return found;
  found.span.column = pair_.source.places[winner.source].column;
  const int32_t symbol = pair_.source.symbols[winner.source];
  if (IsWord(symbol) && IsWord(pair_.generated.symbols[tokens.begin])) {
    found.name = pair_.spellings[symbol];
  }
  if (!span.end_line || !span.end_column) return found;
  if (const std::optional<int32_t> end = EndOf({winner.voter, tokens.end}, winner.source)) {
    found.span.end_line = pair_.source.places[*end].line;
    found.span.end_column = pair_.source.places[*end].end_column;
  }
  return found;
}

size_t Answers::bytes() const {
  size_t sum = links_.bytes() + (trust_.capacity() + claims_.capacity()) * sizeof(float);
  for (const Stream* stream : {&pair_.generated, &pair_.source}) {
    sum += stream->symbols.capacity() * sizeof(int32_t) + stream->places.capacity() * sizeof(Place);
  }
  for (const std::string& spelling : pair_.spellings) sum += sizeof(spelling) + spelling.size();
  return sum;
}

}  // namespace treefall::tokens
