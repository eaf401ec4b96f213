#include "analysis/remap/tokens/forward_backward.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <span>
#include <vector>

namespace treefall::tokens {
namespace {

// A geometric law for the length of a move. `ratio` is for one token of full width.
class Law {
 public:
  explicit Law(float ratio) : first_(1 - ratio) {
    for (size_t width = 0; width + 1 < fade_.size(); ++width) {
      const float power = std::pow(ratio, static_cast<float>(width) / kFullWidth);
      if (power < 1e-6F) break;
      fade_[width] = power;
    }
  }

  // The chance of the shortest length.
  float first() const { return first_; }
  float Fade(int32_t width) const { return fade_[std::min<size_t>(width, fade_.size() - 1)]; }

 private:
  float first_;
  std::array<float, 4096> fade_{};
};

struct Laws {
  Law short_skip{0.6F};
  Law long_skip{0.98F};
  Law step_back{0.93F};
};

// A cursor is dropped when it holds less than this of its row's weight. One that has just found
// its token may be the start of moved code, so it gets longer to prove itself.
constexpr float kLeastInserted = 1e-4F;
constexpr float kLeastLinked = 1e-6F;
constexpr float kLeastChance = 0.004F;
constexpr size_t kMostLinks = 6;
// Rows are worked out this many at a time, in the light of some more.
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
class Spreader {
 public:
  Spreader(const Movement& movement, int32_t source_size)
      : movement_(movement), offsets_(movement.offsets()) {
    const Moves moves = movement.moves();
    short_skip_ = moves.short_skip * laws_.short_skip.first();
    long_skip_ = moves.long_skip * laws_.long_skip.first();
    step_back_ = moves.step_back * laws_.step_back.first();
    jump_ = moves.jump / source_size;
  }

  // Both are in order. Going backward in time, kSign is -1, and a skip leads to earlier places.
  template <int kSign>
  void Spread(std::span<const Mass> from, std::span<Mass> to) const {
    if (to.empty()) return;
    float total = 0;
    for (const Mass mass : from) total += mass.weight * movement_.Seam(mass.at);
    for (Mass& target : to) target.weight = total * jump_ * movement_.Seam(target.at);
    Sweep<kSign, 2>(from, to, {&laws_.short_skip, &laws_.long_skip}, {short_skip_, long_skip_});
    Sweep<-kSign, 1>(from, to, {&laws_.step_back}, {step_back_});
  }

 private:
  static const Laws& SharedLaws() {
    static const Laws laws;
    return laws;
  }

  // Carries weight one way. A move's length is the width of the tokens between its two ends.
  template <int kSign, size_t kKinds>
  void Sweep(std::span<const Mass> from, std::span<Mass> to, std::array<const Law*, kKinds> laws,
             std::array<float, kKinds> shares) const {
    const auto nth = [](auto masses, size_t index) -> auto& {
      return masses[kSign > 0 ? index : masses.size() - 1 - index];
    };
    std::array<float, kKinds> sums{};
    int32_t reached = 0;
    for (size_t next = 0, index = 0; index < to.size(); ++index) {
      Mass& target = nth(to, index);
      for (; next < from.size() && kSign * (target.at - nth(from, next).at) > 0; ++next) {
        const Mass mass = nth(from, next);
        const int32_t offset = kSign * offsets_[mass.at + (kSign > 0)];
        for (size_t kind = 0; kind < kKinds; ++kind) {
          sums[kind] = sums[kind] * laws[kind]->Fade(offset - reached) + mass.weight;
        }
        reached = offset;
      }
      const int32_t width = kSign * offsets_[target.at + (kSign < 0)] - reached;
      for (size_t kind = 0; kind < kKinds; ++kind) {
        target.weight += sums[kind] * shares[kind] * laws[kind]->Fade(width);
      }
    }
  }

  const Laws& laws_ = SharedLaws();
  const Movement& movement_;
  std::span<const int32_t> offsets_;
  float short_skip_, long_skip_, step_back_, jump_;
};

class Lattice {
 public:
  Lattice(const Pair& pair, const Model& model)
      : model_(model),
        movement_(model.movement()),
        tokens_(pair.generated.size()),
        spreader_(movement_, pair.source.size()) {}

  Links Run() {
    Links links;
    cells_.assign(1, {.cursor = 0, .linked = 0, .inserted = 1, .weight = 0});
    for (int32_t token = 0; token < tokens_;) {
      const int32_t source = model_.Settled(token);
      if (source == Model::kOpen || cells_.size() > 1) {
        token += Infer(token, links);
        continue;
      }
      const Link link = {source, 1};
      links.Append({&link, source == kNowhere ? 0U : 1U});
      cells_[0] = source == kNowhere ? Cell{cells_[0].cursor, 0, 1, 0} : Cell{source + 1, 1, 0, 0};
      ++token;
    }
    return links;
  }

 private:
  // Appends the links from `first` up to the next settled one, or a chunk of them, and returns how
  // many. Before and after, `cells_` holds the cursors that the next token starts from.
  int32_t Infer(int32_t first, Links& links) {
    rows_.assign(1, {0, cells_.size(), 1, 1});
    int32_t count = 0;
    bool ended = false;
    while (!ended && count < kChunk + kLookAhead) {
      Forward(first + count);
      ended = model_.Settled(first + count) >= 0 || first + count + 1 == tokens_;
      ++count;
    }
    if (!ended) count = kChunk;
    last_.assign(CellsOf(count).begin(), CellsOf(count).end());
    Backward(first);
    for (int32_t row = 1; row <= count; ++row) links.Append(LinksOf(row));
    cells_.assign(last_.begin(), last_.end());
    return count;
  }

  // What the tokens still to come weigh, from a cell in each of its two states.
  struct Future {
    float linked;
    float inserted;
  };

  std::span<Cell> CellsOf(size_t row) {
    return {cells_.data() + rows_[row].begin, cells_.data() + rows_[row].end};
  }

  void Forward(int32_t token) {
    const int32_t settled = model_.Settled(token);
    const bool fixed = settled >= 0;
    candidates_.assign(fixed ? 1 : 0, {settled, 1});
    if (settled == Model::kOpen) model_.Candidates(token, candidates_);
    const Step linked = movement_.AfterLink(token);
    const Step inserted = movement_.AfterInsertion(token);
    const float insertion = fixed ? 0 : std::max(model_.Insertion(token), 1e-9F);
    const std::span<const Cell> before = CellsOf(rows_.size() - 1);
    from_.resize(before.size());
    for (size_t index = 0; index < before.size(); ++index) {
      const Cell& cell = before[index];
      const float dropped = 1 - movement_.Kept(cell.cursor);
      from_[index] = {cell.cursor, cell.linked * (linked.move + dropped * linked.stay) +
                                       cell.inserted * (inserted.move + dropped * inserted.stay)};
    }
    to_.resize(candidates_.size());
    for (size_t index = 0; index < to_.size(); ++index) to_[index].at = candidates_[index].source;
    spreader_.Spread<1>(from_, to_);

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
      float arriving = to_[index].weight * movement_.Landing(source);
      if (cell != before.end() && cell->cursor == source) {
        arriving +=
            movement_.Kept(source) * (cell->linked * linked.stay + cell->inserted * inserted.stay);
        insert();
      }
      *out++ = {source + 1, arriving * weight, 0, weight};
      total += arriving * weight;
    }
    while (cell != before.end()) insert();

    const float scale = 1 / total;
    const size_t begin = cells_.size();
    // However evenly the weight is spread, some cursor stays.
    const float least = std::min(kLeastInserted, 0.1F / (out - next_.data()));
    for (Cell kept : std::span(next_.data(), out)) {
      kept.linked *= scale;
      kept.inserted *= scale;
      if (kept.linked < kLeastLinked) kept.linked = kept.weight = 0;
      if (kept.linked > 0 || kept.inserted >= least) cells_.push_back(kept);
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
          stays_.push_back({stay.at, stay.weight * movement_.Kept(stay.at)});
          from_.push_back({stay.at, stay.weight * movement_.Landing(stay.at)});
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
    if (!from_.empty()) spreader_.Spread<-1>(from_, to_);
    const Step linked = movement_.AfterLink(token);
    const Step inserted = movement_.AfterInsertion(token);
    futures_.resize(before.size());
    for (size_t index = 0; index < before.size(); ++index) {
      const float dropped = 1 - movement_.Kept(to_[index].at);
      futures_[index] = {to_[index].weight * (linked.move + dropped * linked.stay),
                         to_[index].weight * (inserted.move + dropped * inserted.stay)};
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

  const Model& model_;
  const Movement& movement_;
  const int32_t tokens_;
  const Spreader spreader_;
  std::vector<Cell> cells_;
  std::vector<Row> rows_;  // The first is the state before the chunk.
  // Scratch space, kept for its capacity.
  std::vector<Candidate> candidates_;
  std::vector<Cell> next_, last_;
  std::vector<Mass> from_, to_, stays_, waits_;
  std::vector<Future> futures_;
  std::vector<Link> found_;
};

}  // namespace

Links InferLinks(const Pair& pair, const Model& model) { return Lattice(pair, model).Run(); }

}  // namespace treefall::tokens
