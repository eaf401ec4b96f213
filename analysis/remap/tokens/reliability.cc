#include "analysis/remap/tokens/reliability.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdlib>
#include <functional>
#include <numeric>
#include <string_view>

namespace treefall::tokens {
namespace {

constexpr float kMinLinkProbability = 0.5F;
// A piece ends at a move over this many linked source words, or after this many insertions.
constexpr int32_t kLongestDetour = 12;
constexpr int32_t kLongestPause = 256;
// In copied words: what a piece must outweigh, and what it needs to be believed in full.
constexpr float kCostOfPiece = 3;
constexpr float kStrongPiece = 7;
// Texts that share this many words are half way from tiny, where chance does much, to large.
constexpr float kFewWords = 16;
// Trust is 0 up to these shares, and 1 from kRampWidth above them.
constexpr float kLeastOrder = 0.2F;
constexpr float kMoreOrderIfTiny = 0.5F;
constexpr float kLeastKinship = 0.15F;
constexpr float kMoreKinshipIfTiny = 0.15F;
constexpr float kRampWidth = 0.2F;
// With less of both shares together, only part of the source is there. It may be one file of a
// bundle or an older version, but also a sibling that was once copied from the right file.
constexpr float kLeastOfWhole = 1.35F;
constexpr float kLessIfTiny = 0.8F;
constexpr float kTrustInPart = 0.85F;
constexpr float kWeightOfCommon = 0.05F;
constexpr float kLeastVocabulary = 0.3F;
constexpr float kRepetitive = 0.3F;

// Any two programs share these, whatever their languages.
constexpr std::array<std::string_view, 30> kCommonWords = {
    "0",     "1",    "2",    "and",   "as",     "class",    "const", "def",    "else", "false",
    "False", "for",  "from", "if",    "in",     "function", "is",    "import", "let",  "None",
    "not",   "null", "or",   "print", "return", "self",     "this",  "true",   "True", "var"};

float Ramp(float value, float low, float width) {
  return std::clamp((value - low) / width, 0.0F, 1.0F);
}

// A stretch of generated code whose links run through the source in order, but for small detours.
struct Piece {
  Range tokens;
  float strength = 0;  // Its linked words, where rare ones count more and new names less.
  float detours = 0;
};

// The likely source token of each generated one, or kNowhere. Of several copies that share the
// chance of being a source token, the likeliest gets it.
std::vector<int32_t> Origins(const Pair& pair, const Links& links) {
  struct Claim {
    float sum = 0;
    float greatest = 0;
    int32_t token = 0;
  };
  std::vector<Claim> claims(pair.source.size());
  std::vector<int32_t> origins(pair.generated.size(), kNowhere);
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    const Link link = links.Best(token);
    if (link.chance > kMinLinkProbability) origins[token] = link.source;
    Claim& claim = claims[link.source];
    claim.sum += link.chance;
    if (link.chance > claim.greatest) claim = {claim.sum, link.chance, token};
  }
  for (int32_t source = 0; source < pair.source.size(); ++source) {
    if (claims[source].sum > kMinLinkProbability) origins[claims[source].token] = source;
  }
  return origins;
}

class Witness {
 public:
  Witness(const Pair& pair, const Grams& one, const Links& links)
      : pair_(pair), one_(one), origins_(Origins(pair, links)) {}

  // Only words count, since a translator's punctuation can pass for anyone's.
  std::vector<Piece> Pieces() const {
    const std::vector<Place>& places = pair_.source.places;
    std::vector<int32_t> linked_before(places.size() + 1);
    for (int32_t token = 0; token < pair_.generated.size(); ++token) {
      if (IsLinkedWord(token)) linked_before[origins_[token] + 1] = 1;
    }
    std::partial_sum(linked_before.begin(), linked_before.end(), linked_before.begin());
    std::vector<Piece> pieces;
    int32_t last = 0;
    for (int32_t token = 0; token < pair_.generated.size(); ++token) {
      if (!IsLinkedWord(token)) continue;
      const int32_t source = origins_[token];
      const int32_t passed = std::abs(linked_before[source] - linked_before[last]);
      if (pieces.empty() || passed > kLongestDetour ||
          token - pieces.back().tokens.end > kLongestPause) {
        pieces.push_back({.tokens = {token, token}});
      } else if (IsDetour(last, source, linked_before)) {
        ++pieces.back().detours;
      }
      const int32_t symbol = pair_.generated.symbols[token];
      const bool is_rare = one_.in_generated[symbol] == 1 && one_.in_source[symbol] == 1;
      pieces.back().strength += !IsCopiedWord(token) ? 0.5F : is_rare ? 3 : 1;
      pieces.back().tokens.end = token + 1;
      last = source;
    }
    return pieces;
  }

  // How many words the texts have in common, counting repeats.
  float SharedWords() const {
    float shared = 0;
    for (int32_t symbol = kFirstWord; symbol < pair_.symbols(); ++symbol) {
      shared += std::min(one_.in_generated[symbol], one_.in_source[symbol]);
    }
    return shared;
  }

  // How many of the source's words were copied in order, less a cost for each break in the order.
  // A file that only has the same vocabulary matches in scraps, which come to nothing.
  float WordsInOrder(std::vector<Piece> pieces) const {
    std::ranges::sort(pieces, std::greater(),
                      [](const Piece& piece) { return piece.strength - piece.detours; });
    std::vector<bool> taken(pair_.source.size());
    float sum = 0;
    for (const Piece& piece : pieces) {
      float words = &piece == pieces.data() ? -piece.detours : -piece.detours - kCostOfPiece;
      for (int32_t token = piece.tokens.begin; token < piece.tokens.end; ++token) {
        if (!IsCopiedWord(token) || taken[origins_[token]]) continue;
        taken[origins_[token]] = true;
        ++words;
      }
      sum += std::max(words, 0.0F);
    }
    return sum;
  }

  // The share of the smaller vocabulary that was copied. A file that only has the same shape, as
  // two programs in one language may, has little of it.
  float Kinship() const {
    std::vector<float> copied(pair_.symbols());
    for (int32_t token = 0; token < pair_.generated.size(); ++token) {
      float& credit = copied[pair_.generated.symbols[token]];
      credit = std::max(credit, IsCopy(token) ? 1 : IsMadeUpName(token) ? 0.6F : 0);
    }
    float shared = 0;
    float in_source = 0;
    float in_generated = 0;
    for (int32_t symbol = 0; symbol < pair_.symbols(); ++symbol) {
      const bool is_common =
          !IsWord(symbol) || std::ranges::count(kCommonWords, pair_.spellings[symbol]) > 0;
      const float weight = is_common ? kWeightOfCommon : 1;
      shared += weight * copied[symbol];
      if (one_.in_source[symbol] > 0) in_source += weight;
      if (one_.in_generated[symbol] > 0) in_generated += weight;
    }
    return shared / std::max(std::min(in_source, in_generated), kLeastVocabulary);
  }

 private:
  bool IsLinkedWord(int32_t token) const {
    return IsWord(pair_.generated.symbols[token]) && origins_[token] != kNowhere;
  }

  bool IsCopy(int32_t token) const {
    return origins_[token] != kNowhere &&
           pair_.source.symbols[origins_[token]] == pair_.generated.symbols[token];
  }

  bool IsCopiedWord(int32_t token) const { return IsLinkedWord(token) && IsCopy(token); }

  // A move to an earlier line, or over linked words on the lines between. Within a line, another
  // syntax may have any order.
  bool IsDetour(int32_t from, int32_t to, const std::vector<int32_t>& linked_before) const {
    const std::vector<Place>& places = pair_.source.places;
    if (places[to].line <= places[from].line + 1) return places[to].line < places[from].line;
    return linked_before[TokensOfLine(places, places[to].line).begin] >
           linked_before[TokensOfLine(places, places[from].line).end];
  }

  // A name such as `a` or `v1` that stands in for a word, between the same neighbours.
  bool IsMadeUpName(int32_t token) const {
    if (!IsLinkedWord(token) || !pair_.IsName(pair_.generated.symbols[token])) return false;
    const std::string& name = pair_.spellings[pair_.generated.symbols[token]];
    const std::string& original = pair_.spellings[pair_.source.symbols[origins_[token]]];
    const bool is_numbered = name.back() >= '0' && name.back() <= '9';
    const auto is_beside = [&](int32_t side) {
      return token + side < 0 || token + side == pair_.generated.size() ||
             origins_[token + side] == origins_[token] + side;
    };
    return (is_numbered || (name.size() <= 2 && name.size() < original.size())) && is_beside(-1) &&
           is_beside(1);
  }

  const Pair& pair_;
  const Grams& one_;
  const std::vector<int32_t> origins_;
};

}  // namespace

std::vector<float> Trust(const Pair& pair, const ShortGrams& grams, const Regions& regions,
                         const Links& links) {
  const Witness witness(pair, grams.one, links);
  const std::vector<Piece> pieces = witness.Pieces();
  const float shared = witness.SharedWords();
  const float tininess = kFewWords / (kFewWords + shared);
  const float order = shared == 0 ? 1 : witness.WordsInOrder(pieces) / shared;
  const float kinship = witness.Kinship();
  const float is_whole = Ramp(order + kinship, kLeastOfWhole - kLessIfTiny * tininess, kRampWidth);
  const float overall = Ramp(order, kLeastOrder + kMoreOrderIfTiny * tininess, kRampWidth) *
                        Ramp(kinship, kLeastKinship + kMoreKinshipIfTiny * tininess, kRampWidth) *
                        std::lerp(kTrustInPart, 1.0F, is_whole);

  // A token between two pieces is as good as the better of them.
  std::vector<float> trust(pair.generated.size());
  float needed = 0.5F;
  for (const Piece& piece : pieces) {
    needed = std::clamp(0.7F * (piece.strength - piece.detours), needed, kStrongPiece);
  }
  for (size_t index = 0; index < pieces.size(); ++index) {
    const Piece& piece = pieces[index];
    const float factor = overall * Ramp(piece.strength - piece.detours, 0, needed);
    const int32_t end =
        index + 1 < pieces.size() ? pieces[index + 1].tokens.begin : pair.generated.size();
    for (int32_t token = index > 0 ? pieces[index - 1].tokens.end : 0; token < end; ++token) {
      trust[token] = std::max(trust[token], factor);
    }
  }
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    if (regions.repetitive[token / kBlock]) trust[token] *= kRepetitive;
  }
  return trust;
}

}  // namespace treefall::tokens
