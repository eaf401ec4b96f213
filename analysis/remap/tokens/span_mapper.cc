#include "analysis/remap/tokens/span_mapper.h"

#include <algorithm>
#include <cstdint>
#include <map>
#include <optional>
#include <utility>
#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {
namespace {

constexpr float kMinAnswerConfidence = 0.1F;
constexpr float kNegligible = 0.01F;
// How many tokens vote: from the start of a span, on each side of it, and in a whole line.
constexpr int32_t kMaxSpanVoters = 48;
constexpr int32_t kMaxNeighbourVoters = 12;
constexpr int32_t kMaxLineVoters = 4096;
constexpr int32_t kMaxTemporaryUses = 6;
// The weight of each kind of indirect evidence.
constexpr float kTemporaryWeight = 0.7F;
constexpr float kNeighbourWeight = 0.85F;
constexpr float kPreviousLineWeight = 0.25F;
constexpr float kFullNeighbourVotes = 0.5F;  // A total below this lowers the confidence.

// If the translator declares a word before its use, two tokens link to the same source token. These
// weights favour the token that is part of the longer copied run.
std::vector<float> MatchWeights(const Links& links, const std::vector<float>& reliability) {
  constexpr int32_t kLongCopy = 4;
  const auto tokens = static_cast<int32_t>(reliability.size());
  std::vector<float> weights(tokens);
  for (int32_t begin = 0, end = 1; begin < tokens; begin = end++) {
    while (end < tokens && links.Best(end).probability > 0.5F &&
           links.Best(end - 1).probability > 0.5F &&
           links.Best(end).source == links.Best(end - 1).source + 1) {
      ++end;
    }
    for (int32_t token = begin; token < end; ++token) {
      const float weight =
          std::min(end - begin, kLongCopy) * std::max(reliability[token], kNegligible);
      weights[token] = weight * weight;
    }
  }
  return weights;
}

std::vector<int32_t> Temporaries(const TextPair& pair) {
  std::vector<int32_t> first_uses(pair.symbols(), -1);
  std::vector<int32_t> uses(pair.symbols());
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    const int32_t symbol = pair.generated.symbols[token];
    if (++uses[symbol] == 1 && pair.IsName(symbol)) first_uses[symbol] = token;
    if (uses[symbol] > kMaxTemporaryUses) first_uses[symbol] = -1;
  }
  for (const int32_t symbol : pair.source.symbols) first_uses[symbol] = -1;
  return first_uses;
}

constexpr float kLikelyLink = 0.5F;
// How many tokens are searched for the last link of a span, and for a matching bracket.
constexpr int32_t kMaxLinkSearch = 48;
constexpr int32_t kMaxBracketSearch = 4096;

int DepthChange(int32_t symbol) {
  if (symbol == '(' || symbol == '[' || symbol == '{') return 1;
  return symbol == ')' || symbol == ']' || symbol == '}' ? -1 : 0;
}

// Scans from `end` until `depth` open brackets have closed. Returns `end` if they never do.
int32_t EndOfBrackets(const TokenStream& text, int32_t end, int depth) {
  for (int32_t at = end; depth > 0 && at < std::min(text.size(), end + kMaxBracketSearch); ++at) {
    depth += DepthChange(text.symbols[at]);
    if (depth == 0) return at + 1;
  }
  return end;
}

bool IsBalanced(const TokenStream& stream, Range range) {
  int depth = 0;
  if (range.size() > kMaxBracketSearch) return false;
  for (int32_t at = range.begin; at < range.end; ++at) depth += DepthChange(stream.symbols[at]);
  return depth == 0;
}

// Includes a string's prefix and extra quotes, which translators often drop.
int32_t StartOfString(const TokenStream& source, int32_t start) {
  if (source.symbols[start] != '"') return start;
  while (!source.StartsLine(start)) {
    const TokenPosition before = source.positions[start - 1];
    if (before.end_column != source.positions[start].column) break;
    if (IsWord(source.symbols[start - 1]) && before.end_column - before.column <= 2)
      return start - 1;
    if (source.symbols[start - 1] != '"') break;
    --start;
  }
  return start;
}

std::optional<int32_t> LastLinked(const Links& links, Range span, int32_t start) {
  for (int32_t token = span.end; token-- > std::max(span.begin, span.end - kMaxLinkSearch);) {
    const Link link = links.Best(token);
    if (link.probability >= kLikelyLink && link.source >= start) return link.source;
  }
  return std::nullopt;
}

// The source expression for the generated `span`, whose token `first` is linked to the source token
// `start`. The result begins on the line of `start`, and is empty if its end is unknown.
Range ExtentOf(const TextPair& pair, const Links& links, Range span, int32_t first, int32_t start) {
  const std::vector<int32_t>& source = pair.source.symbols;
  const int32_t last = LastLinked(links, {first, span.end}, start)
                           .value_or(span.end - first <= kMaxLinkSearch ? start : -1);
  // Include the signs and quotes before the first word.
  while (first > span.begin && !pair.source.StartsLine(start) &&
         DepthChange(source[start - 1]) == 0 && links.Best(first - 1).source == start - 1 &&
         links.Best(first - 1).probability >= kLikelyLink) {
    --first;
    --start;
  }
  start = StartOfString(pair.source, start);
  if (last < 0 || last - start > kMaxBracketSearch) return {start, start};
  if (!IsBalanced(pair.generated, span)) return {start, last + 1};

  // A translator adds and drops brackets, so links to brackets are unreliable. Match the source's
  // brackets directly.
  const bool is_enclosed = EndOfBrackets(pair.generated, span.begin + 1, 1) == span.end;
  while (!is_enclosed && start < last && source[start] == '(' && source[start + 1] == '(' &&
         !pair.source.StartsLine(start + 1)) {
    ++start;
  }
  Range extent = {start, start};
  int depth = 0;
  for (; extent.end <= last; ++extent.end) {
    depth += DepthChange(source[extent.end]);
    if (depth >= 0) continue;
    depth = 0;
    const auto closes = [](int32_t symbol) { return DepthChange(symbol) < 0; };
    if (std::all_of(source.begin() + extent.end, source.begin() + last + 1, closes)) break;
    if (!pair.source.StartsLine(extent.begin) && DepthChange(source[extent.begin - 1]) > 0) {
      --extent.begin;
    }
  }
  if (extent.empty()) return {start, start + 1};
  // The generated `call(f)` stands for `f()`, so include the empty parentheses.
  if (depth == 0 && pair.generated.symbols[span.end - 1] == ')' && source[extent.end - 1] != ')' &&
      extent.end + 1 < pair.source.size() && source[extent.end] == '(' &&
      source[extent.end + 1] == ')') {
    extent.end += 2;
  }
  extent.end = EndOfBrackets(pair.source, extent.end, depth);
  return extent;
}

}  // namespace

// Votes for source lines.
class SpanMapper::LineVotes {
 public:
  struct Line {
    int32_t number = 0;
    float votes = 0;
    // The largest single vote, the source token that got it, and the generated token that cast it.
    float largest = 0;
    int32_t source = 0;
    int32_t voter = 0;
  };

  void Add(const Line& vote) {
    Line& line = lines_[vote.number];
    const float votes = line.votes + vote.votes;
    if (vote.largest >= line.largest) line = vote;
    line.votes = votes;
    total_ += vote.votes;
  }

  // Adds the line totals of `other`, but not which tokens cast them.
  void AddLines(const LineVotes& other, float weight) {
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

SpanMapper::SpanMapper(TextPair pair, Links links, std::vector<float> reliability)
    : pair_(std::move(pair)),
      links_(std::move(links)),
      reliability_(std::move(reliability)),
      match_weights_(MatchWeights(links_, reliability_)),
      coverage_(pair_.source.size()),
      temporaries_(Temporaries(pair_)) {
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    for (const Link link : links_.Of(token))
      coverage_[link.source] += link.probability * match_weights_[token];
  }
}

float SpanMapper::CoverageDiscount(int32_t token, int32_t source) const {
  return 1 / std::max(coverage_[source] / match_weights_[token] - 0.2F, 1.0F);
}

bool SpanMapper::IsCopy(int32_t token, int32_t source) const {
  return pair_.generated.symbols[token] == pair_.source.symbols[source];
}

float SpanMapper::Vote(int32_t token, float weight, LineVotes& line_votes) const {
  for (const auto [source, probability] : links_.Of(token)) {
    const float votes =
        weight * probability * CoverageDiscount(token, source) * reliability_[token];
    line_votes.Add({pair_.source.positions[source].line, votes, votes, source, token});
  }
  return links_.Inserted(token);
}

// A temporary belongs to the source code whose value was first stored in it.
float SpanMapper::VoteByTemporary(Range tokens, float weight, LineVotes& line_votes) const {
  const int32_t first = temporaries_[pair_.generated.symbols[tokens.begin]];
  if (first < 0 || first >= tokens.begin) return weight;
  // A renamed source variable also looks like a temporary, but its own line is better evidence.
  if (links_.Inserted(first) < 0.5F) weight = VoteByNeighbours(tokens.begin, weight, line_votes);
  return (1 - kTemporaryWeight) * weight +
         VoteByNeighbours(first, kTemporaryWeight * weight, line_votes);
}

// An inserted token usually belongs to the code that follows it on the line.
float SpanMapper::VoteByNeighbours(int32_t first, float weight, LineVotes& line_votes) const {
  const Range line = TokensOfLine(pair_.generated.positions, pair_.generated.positions[first].line);
  LineVotes near;
  float reliability = 0;
  for (const int32_t direction : {1, -1}) {
    float influence = direction > 0 ? 1 : 0.4F;
    for (int32_t step = 1; step <= kMaxNeighbourVoters; ++step) {
      const int32_t token = first + direction * step;
      if (token < line.begin || token >= line.end) break;
      const float inserted =
          Vote(token, IsWord(pair_.generated.symbols[token]) ? influence : influence / 3, near);
      reliability = std::max(reliability, reliability_[token]);
      influence *= 0.5F + 0.42F * inserted;
    }
  }
  const float scale = weight / std::max(near.total(), kFullNeighbourVotes);
  line_votes.AddLines(near, kNeighbourWeight * reliability * scale);
  return weight - scale * near.total();
}

// A line of only inserted tokens may be the second half of a statement.
void SpanMapper::VoteByPreviousLine(int32_t first, float weight, LineVotes& line_votes) const {
  const std::vector<TokenPosition>& positions = pair_.generated.positions;
  const Range before = TokensOfLine(positions, positions[first].line - 1);
  if (!before.empty()) VoteByNeighbours(before.end - 1, kPreviousLineWeight * weight, line_votes);
}

// Any token of the line may have failed, so each source line gets the votes of its tokens.
std::optional<AlignedSpan> SpanMapper::FindLine(Range tokens) const {
  LineVotes line_votes;
  float linked = 0;
  const int32_t stride = tokens.size() / kMaxLineVoters + 1;
  for (int32_t token = tokens.begin; token < tokens.end; token += stride) {
    const Link best = links_.Best(token);
    const bool word = IsWord(pair_.generated.symbols[token]);
    const float weight = !word ? 0.1F : IsCopy(token, best.source) ? 1 : 0.4F;
    linked += weight * (1 - Vote(token, weight, line_votes));
  }
  const LineVotes::Line winner = line_votes.Winner();
  const float confidence = winner.votes / std::max(linked, 0.8F);
  if (confidence < kMinAnswerConfidence) return std::nullopt;
  return AlignedSpan{.span = {.line = winner.number}, .confidence = std::min(confidence, 1.0F)};
}

std::optional<AlignedSpan> SpanMapper::Find(const TextSpan& span) const {
  const Range tokens = TokensOf(pair_.generated.positions, span);
  if (tokens.empty()) return std::nullopt;
  if (!span.column) return FindLine(tokens);

  // The source span starts at the first token that was not inserted.
  LineVotes line_votes;
  float rest = Vote(tokens.begin, 1, line_votes);
  for (int32_t token = tokens.begin + 1;
       token < std::min(tokens.end, tokens.begin + kMaxSpanVoters); ++token) {
    // The copies of a repeated word divide one link's probability among them, so they are summed.
    const float linked = 1 - links_.Inserted(token);
    if (!IsWord(pair_.generated.symbols[token]) || linked == 0) continue;
    const float taken = std::min(linked, rest);
    Vote(token, taken / linked, line_votes);
    rest -= taken;
  }
  if (rest > kNegligible) rest = VoteByTemporary(tokens, rest, line_votes);
  if (rest > kNegligible) rest = VoteByNeighbours(tokens.begin, rest, line_votes);
  if (rest > kNegligible) VoteByPreviousLine(tokens.begin, rest, line_votes);
  const LineVotes::Line winner = line_votes.Winner();
  if (winner.votes < kMinAnswerConfidence) return std::nullopt;

  AlignedSpan found{.span = {.line = winner.number}, .confidence = std::min(winner.votes, 1.0F)};
  if (winner.largest < winner.votes / 3) return found;
  const Range extent = ExtentOf(pair_, links_, tokens, winner.voter, winner.source);
  found.span.column = pair_.source.positions[extent.begin].column;
  const int32_t symbol = pair_.source.symbols[extent.begin];
  if (IsWord(pair_.generated.symbols[tokens.begin]) && pair_.IsName(symbol)) {
    found.name = pair_.spellings[symbol];
  }
  if (span.end_line && span.end_column && !extent.empty()) {
    found.span.end_line = pair_.source.positions[extent.end - 1].line;
    found.span.end_column = pair_.source.positions[extent.end - 1].end_column;
  }
  return found;
}

size_t SpanMapper::bytes() const {
  size_t sum =
      links_.bytes() +
      (reliability_.capacity() + match_weights_.capacity() + coverage_.capacity()) * sizeof(float) +
      temporaries_.capacity() * sizeof(int32_t);
  for (const TokenStream* stream : {&pair_.generated, &pair_.source}) {
    sum += stream->symbols.capacity() * sizeof(int32_t) +
           stream->positions.capacity() * sizeof(TokenPosition);
  }
  for (const std::string& spelling : pair_.spellings) sum += sizeof(std::string) + spelling.size();
  return sum;
}

}  // namespace treefall::tokens
