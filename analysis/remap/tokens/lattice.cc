#include "analysis/remap/tokens/lattice.h"

#include <algorithm>
#include <array>
#include <functional>
#include <span>
#include <vector>

namespace treefall::tokens {
namespace {

// A kind of move: its share of all moves, and a geometric law for its length.
class Move {
 public:
  constexpr Move(float share, float ratio) : first_(share * (1 - ratio)) {
    float power = 1;
    for (size_t length = 0; length + 1 < fade_.size() && power > 1e-9F; ++length) {
      fade_[length] = power;
      power *= ratio;
    }
  }

  // The chance of its shortest length.
  float first() const { return first_; }
  float Fade(int32_t tokens) const { return fade_[std::min<size_t>(tokens, fade_.size() - 1)]; }

 private:
  float first_;
  std::array<float, 1024> fade_{};
};

constexpr Move kShortSkip(0.66F, 0.6F);
constexpr Move kLongSkip(0.26F, 0.98F);
constexpr Move kStepBack(0.06F, 0.93F);
constexpr float kJumpShare = 0.02F;

// A cursor is dropped when it holds less than this of its row's weight. One that has just found
// its token may be the start of moved code, so it gets longer to prove itself.
constexpr float kLeastInserted = 1e-6F;
constexpr float kLeastLinked = 1e-9F;
constexpr float kLeastChance = 0.004F;
constexpr size_t kMostLinks = 6;
// Rows are settled this many at a time, in the light of some more.
constexpr int32_t kChunk = 2048;
constexpr int32_t kLookAhead = 192;

// One place of the cursor after a generated token.
struct Cell {
  int32_t cursor;
  float linked;    // The forward weight with that token linked to the one before the cursor.
  float inserted;  // And with it inserted.
  float weight;    // The candidate's, or 0.
};

struct Row {
  size_t begin;
  size_t end;
  float scale;  // What made its weights sum to 1.
  float insertion;
};

struct Mass {
  int32_t at;
  float weight;
};

// Carries weight from `from` to each of `to` by every kind of move, with one running sum a kind.
// Both are in order. Going backward in time, kSign is -1, and a skip leads to earlier places.
template <int kSign>
void Spread(std::span<const Mass> from, float jump, std::span<Mass> to) {
  const auto nth = [](auto masses, size_t index, int sign) -> auto& {
    return masses[sign > 0 ? index : masses.size() - 1 - index];
  };
  float total = 0;
  for (const Mass mass : from) total += mass.weight;
  float near = 0;
  float far = 0;
  int32_t at = nth(from, 0, kSign).at;
  for (size_t next = 0, index = 0; index < to.size(); ++index) {
    Mass& target = nth(to, index, kSign);
    for (; next < from.size() && kSign * (target.at - nth(from, next, kSign).at) > 0; ++next) {
      const Mass mass = nth(from, next, kSign);
      near = near * kShortSkip.Fade(kSign * (mass.at - at)) + mass.weight;
      far = far * kLongSkip.Fade(kSign * (mass.at - at)) + mass.weight;
      at = mass.at;
    }
    const int32_t gap = kSign * (target.at - at) - 1;
    target.weight = total * jump + near * kShortSkip.first() * kShortSkip.Fade(gap) +
                    far * kLongSkip.first() * kLongSkip.Fade(gap);
  }
  float back = 0;
  at = nth(from, 0, -kSign).at;
  for (size_t next = 0, index = 0; index < to.size(); ++index) {
    Mass& target = nth(to, index, -kSign);
    for (; next < from.size() && kSign * (nth(from, next, -kSign).at - target.at) > 0; ++next) {
      const Mass mass = nth(from, next, -kSign);
      back = back * kStepBack.Fade(kSign * (at - mass.at)) + mass.weight;
      at = mass.at;
    }
    target.weight += back * kStepBack.first() * kStepBack.Fade(kSign * (at - target.at) - 1);
  }
}

class Lattice {
 public:
  Lattice(const Pair& pair, const Regions& regions, const Model& model)
      : regions_(regions),
        model_(model),
        tokens_(pair.generated.size()),
        jump_(kJumpShare / pair.source.size()) {}

  Links Run() {
    Links links;
    std::vector<Cell> start = {{.cursor = 0, .linked = 0, .inserted = 1, .weight = 0}};
    for (int32_t first = 0; first < tokens_; first += kChunk) {
      const int32_t count = std::min(kChunk + kLookAhead, tokens_ - first);
      cells_.assign(start.begin(), start.end());
      rows_.assign(1, {0, cells_.size(), 1, 1});
      for (int32_t token = first; token < first + count; ++token) Forward(token);
      const int32_t settled = std::min(kChunk, count);
      start.assign(CellsOf(settled).begin(), CellsOf(settled).end());
      Backward(first);
      for (int32_t row = 1; row <= settled; ++row) links.Append(LinksOf(row));
    }
    return links;
  }

 private:
  // What the tokens still to come weigh, from a cell in each of its two states.
  struct Future {
    float linked;
    float inserted;
  };

  std::span<Cell> CellsOf(size_t row) {
    return {cells_.data() + rows_[row].begin, cells_.data() + rows_[row].end};
  }

  void Forward(int32_t token) {
    const bool fixed = regions_.fixed[token] != kNowhere;
    if (fixed) {
      candidates_.assign(1, {regions_.fixed[token], 1});
    } else {
      model_.Candidates(token, candidates_);
    }
    const Step linked = model_.AfterLink(token);
    const Step inserted = model_.AfterInsertion(token);
    const float insertion = fixed ? 0 : std::max(model_.Insertion(token), 1e-9F);
    const std::span<const Cell> before = CellsOf(rows_.size() - 1);
    from_.resize(before.size());
    for (size_t index = 0; index < before.size(); ++index) {
      const Cell& cell = before[index];
      from_[index] = {cell.cursor, cell.linked * linked.move + cell.inserted * inserted.move};
    }
    to_.resize(candidates_.size());
    for (size_t index = 0; index < to_.size(); ++index) to_[index].at = candidates_[index].source;
    Spread<1>(from_, jump_, to_);

    next_.resize(before.size() + candidates_.size());
    Cell* out = next_.data();
    float total = 0;
    auto cell = before.begin();
    const auto insert = [&] {
      const float weight =
          insertion * (cell->linked * linked.insert + cell->inserted * inserted.insert);
      if (out == next_.data() || out[-1].cursor != cell->cursor) *out++ = {cell->cursor, 0, 0, 0};
      out[-1].inserted = weight;
      total += weight;
      ++cell;
    };
    for (size_t index = 0; index < candidates_.size(); ++index) {
      const auto [source, weight] = candidates_[index];
      while (cell != before.end() && cell->cursor < source) insert();
      float arriving = to_[index].weight * model_.Landing(source);
      if (cell != before.end() && cell->cursor == source) {
        arriving += cell->linked * linked.stay + cell->inserted * inserted.stay;
        insert();
      }
      *out++ = {source + 1, arriving * weight, 0, weight};
      total += arriving * weight;
    }
    while (cell != before.end()) insert();

    const float scale = 1 / total;
    const size_t begin = cells_.size();
    for (Cell kept : std::span(next_.data(), out)) {
      kept.linked *= scale;
      kept.inserted *= scale;
      if (kept.linked < kLeastLinked) kept.linked = kept.weight = 0;
      if (kept.linked > 0 || kept.inserted >= kLeastInserted) cells_.push_back(kept);
    }
    rows_.push_back({begin, cells_.size(), scale, insertion});
  }

  // Leaves in each cell's `linked` the chance of its link. Cells that turn out to be on no likely
  // path are passed over, which is nearly all of them.
  void Backward(int32_t first) {
    constexpr float kNegligible = 1e-6F;
    futures_.assign(CellsOf(rows_.size() - 1).size(), {1, 1});
    for (size_t row = rows_.size() - 1; row > 0; --row) {
      const std::span<Cell> cells = CellsOf(row);
      const float scale = rows_[row].scale;
      from_.clear();
      stays_.clear();
      waits_.clear();
      for (size_t index = 0; index < cells.size(); ++index) {
        Cell& cell = cells[index];
        const Future future = futures_[index];
        cell.linked *= future.linked;
        if (cell.linked > kNegligible) {
          const Mass stay = {cell.cursor - 1, future.linked * cell.weight * scale};
          stays_.push_back(stay);
          from_.push_back({stay.at, stay.weight * model_.Landing(stay.at)});
        }
        if (cell.inserted * future.inserted > kNegligible) {
          waits_.push_back({cell.cursor, future.inserted * rows_[row].insertion * scale});
        }
      }
      StepBack(first + static_cast<int32_t>(row) - 1, CellsOf(row - 1));
    }
  }

  // Finds the futures of the cells that lead to `token`.
  void StepBack(int32_t token, std::span<const Cell> before) {
    to_.resize(before.size());
    for (size_t index = 0; index < before.size(); ++index) to_[index] = {before[index].cursor, 0};
    if (!from_.empty()) Spread<-1>(from_, jump_, to_);
    const Step linked = model_.AfterLink(token);
    const Step inserted = model_.AfterInsertion(token);
    futures_.resize(before.size());
    for (size_t index = 0; index < before.size(); ++index) {
      futures_[index] = {to_[index].weight * linked.move, to_[index].weight * inserted.move};
    }
    const auto add = [&](const std::vector<Mass>& masses, float after_link, float after_insertion) {
      auto cell = before.begin();
      for (const Mass mass : masses) {
        while (cell != before.end() && cell->cursor < mass.at) ++cell;
        if (cell == before.end() || cell->cursor != mass.at) continue;
        futures_[cell - before.begin()].linked += mass.weight * after_link;
        futures_[cell - before.begin()].inserted += mass.weight * after_insertion;
      }
    };
    add(stays_, linked.stay, inserted.stay);
    add(waits_, linked.insert, inserted.insert);
  }

  std::span<const Link> LinksOf(size_t row) {
    found_.clear();
    for (const Cell& cell : CellsOf(row)) {
      if (cell.linked < kLeastChance) continue;
      found_.push_back({cell.cursor - 1, std::min(cell.linked, 1.0F)});
    }
    std::ranges::sort(found_, std::greater(), &Link::chance);
    return {found_.data(), std::min(found_.size(), kMostLinks)};
  }

  const Regions& regions_;
  const Model& model_;
  const int32_t tokens_;
  const float jump_;
  std::vector<Cell> cells_;
  std::vector<Row> rows_;  // The first is the state before the chunk.
  // Scratch space, kept for its capacity.
  std::vector<Candidate> candidates_;
  std::vector<Cell> next_;
  std::vector<Mass> from_, to_, stays_, waits_;
  std::vector<Future> futures_;
  std::vector<Link> found_;
};

}  // namespace

Links InferLinks(const Pair& pair, const Regions& regions, const Model& model) {
  return Lattice(pair, regions, model).Run();
}

}  // namespace treefall::tokens
