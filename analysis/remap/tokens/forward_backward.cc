// Inference for the HMM of model.h: the forward-backward algorithm, with beam pruning.

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <span>
#include <vector>

#include "analysis/remap/tokens/model.h"

namespace treefall::tokens {
namespace {

// The distribution of a move's length. `ratio` is the decay over one token of full width.
class GeometricDistribution {
 public:
  explicit GeometricDistribution(float ratio) : first_(1 - ratio) {
    for (size_t width = 0; width + 1 < decay_.size(); ++width) {
      const float power = std::pow(ratio, static_cast<float>(width) / kFullWidth);
      if (power < 1e-6F) break;
      decay_[width] = power;
    }
  }

  // The probability of the shortest length.
  float first() const { return first_; }
  float Decay(int32_t width) const { return decay_[std::min<size_t>(width, decay_.size() - 1)]; }

 private:
  float first_;
  std::array<float, 4096> decay_{};
};

struct MoveLengths {
  GeometricDistribution short_skip{0.6F};
  GeometricDistribution long_skip{0.98F};
  GeometricDistribution step_back{0.93F};
};

// The beam: a cell is pruned if it has less than this share of its row's weight. The threshold is
// lower for a linked cell, since that may be the start of moved code.
constexpr float kInsertedBeam = 1e-4F;
constexpr float kLinkedBeam = 1e-6F;
constexpr float kMinPosterior = 0.004F;
constexpr size_t kMaxLinksPerToken = 6;
// Rows are computed in chunks. The backward pass starts kLookAhead rows past the chunk's end.
constexpr int32_t kChunkRows = 2048;
constexpr int32_t kLookAhead = 192;

// The two HMM states for one cursor position, after one generated token.
struct Cell {
  int32_t cursor;
  float linked;    // The forward weight if the token is linked to the source token before `cursor`.
  float inserted;  // The forward weight if the token is inserted.
  float weight;    // The emission weight of the link, or 0.
};

struct Row {
  size_t begin;
  size_t end;
  float scale;  // The factor that normalised the row's weights to a sum of 1.
  float insertion;
};

struct Mass {
  int32_t at;
  float weight;
};

// Propagates weight between cursor positions along every kind of move. Move lengths are geometric,
// so one running sum for each kind replaces a loop over all pairs of positions.
class MovePropagator {
 public:
  MovePropagator(const Transitions& transitions, int32_t source_size)
      : transitions_(transitions), offsets_(transitions.offsets()) {
    const Moves moves = transitions.moves();
    short_skip_ = moves.short_skip * lengths_.short_skip.first();
    long_skip_ = moves.long_skip * lengths_.long_skip.first();
    step_back_ = moves.step_back * lengths_.step_back.first();
    jump_ = moves.jump / source_size;
  }

  // `from` and `to` are sorted. kSign is 1 in the forward pass and -1 in the backward pass.
  template <int kSign>
  void Propagate(std::span<const Mass> from, std::span<Mass> to) const {
    if (to.empty()) return;
    float total = 0;
    for (const Mass mass : from) total += mass.weight * transitions_.JumpWeight(mass.at);
    for (Mass& target : to) target.weight = total * jump_ * transitions_.JumpWeight(target.at);
    Sweep<kSign, 2>(from, to, {&lengths_.short_skip, &lengths_.long_skip},
                    {short_skip_, long_skip_});
    Sweep<-kSign, 1>(from, to, {&lengths_.step_back}, {step_back_});
  }

 private:
  static const MoveLengths& SharedLengths() {
    static const MoveLengths lengths;
    return lengths;
  }

  // Propagates in one direction. A move's length is the width of the tokens between its ends.
  template <int kSign, size_t kKinds>
  void Sweep(std::span<const Mass> from, std::span<Mass> to,
             std::array<const GeometricDistribution*, kKinds> lengths,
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
          sums[kind] = sums[kind] * lengths[kind]->Decay(offset - reached) + mass.weight;
        }
        reached = offset;
      }
      const int32_t width = kSign * offsets_[target.at + (kSign < 0)] - reached;
      for (size_t kind = 0; kind < kKinds; ++kind) {
        target.weight += sums[kind] * shares[kind] * lengths[kind]->Decay(width);
      }
    }
  }

  const MoveLengths& lengths_ = SharedLengths();
  const Transitions& transitions_;
  std::span<const int32_t> offsets_;
  float short_skip_, long_skip_, step_back_, jump_;
};

class Lattice {
 public:
  Lattice(const TextPair& pair, const Model& model)
      : model_(model),
        transitions_(model.transitions()),
        tokens_(pair.generated.size()),
        propagator_(transitions_, pair.source.size()) {}

  Links Run() {
    Links links;
    cells_.assign(1, {.cursor = 0, .linked = 0, .inserted = 1, .weight = 0});
    for (int32_t token = 0; token < tokens_;) {
      const int32_t source = model_.Pinned(token);
      if (source == Model::kUnpinned || cells_.size() > 1) {
        token += Infer(token, links);
        continue;
      }
      const Link link = {source, 1};
      links.Append({&link, source == kNoSource ? 0U : 1U});
      cells_[0] = source == kNoSource ? Cell{cells_[0].cursor, 0, 1, 0} : Cell{source + 1, 1, 0, 0};
      ++token;
    }
    return links;
  }

 private:
  // Appends the links of the tokens from `first` through the next pinned link, or of one chunk, and
  // returns the number of tokens. Before and after, `cells_` holds the next token's start states.
  int32_t Infer(int32_t first, Links& links) {
    rows_.assign(1, {0, cells_.size(), 1, 1});
    int32_t count = 0;
    bool ended = false;
    while (!ended && count < kChunkRows + kLookAhead) {
      Forward(first + count);
      ended = model_.Pinned(first + count) >= 0 || first + count + 1 == tokens_;
      ++count;
    }
    if (!ended) count = kChunkRows;
    last_.assign(CellsOf(count).begin(), CellsOf(count).end());
    Backward(first);
    for (int32_t row = 1; row <= count; ++row) links.Append(LinksOf(row));
    cells_.assign(last_.begin(), last_.end());
    return count;
  }

  // The backward weights of a cell's two states.
  struct Beta {
    float linked;
    float inserted;
  };

  std::span<Cell> CellsOf(size_t row) {
    return {cells_.data() + rows_[row].begin, cells_.data() + rows_[row].end};
  }

  void Forward(int32_t token) {
    const int32_t pinned = model_.Pinned(token);
    const bool fixed = pinned >= 0;
    candidates_.assign(fixed ? 1 : 0, {pinned, 1});
    if (pinned == Model::kUnpinned) model_.Candidates(token, candidates_);
    const Step linked = transitions_.AfterLink(token);
    const Step inserted = transitions_.AfterInsertion(token);
    const float insertion = fixed ? 0 : std::max(model_.Insertion(token), 1e-9F);
    const std::span<const Cell> before = CellsOf(rows_.size() - 1);
    from_.resize(before.size());
    for (size_t index = 0; index < before.size(); ++index) {
      const Cell& cell = before[index];
      const float dropped = 1 - transitions_.Kept(cell.cursor);
      from_[index] = {cell.cursor, cell.linked * (linked.move + dropped * linked.stay) +
                                       cell.inserted * (inserted.move + dropped * inserted.stay)};
    }
    to_.resize(candidates_.size());
    for (size_t index = 0; index < to_.size(); ++index) to_[index].at = candidates_[index].source;
    propagator_.Propagate<1>(from_, to_);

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
      float arriving = to_[index].weight * transitions_.TargetWeight(source);
      if (cell != before.end() && cell->cursor == source) {
        arriving += transitions_.Kept(source) *
                    (cell->linked * linked.stay + cell->inserted * inserted.stay);
        insert();
      }
      *out++ = {source + 1, arriving * weight, 0, weight};
      total += arriving * weight;
    }
    while (cell != before.end()) insert();

    const float scale = 1 / total;
    const size_t begin = cells_.size();
    // The threshold falls as the row grows, so that a cell survives even if all are equally likely.
    const float beam = std::min(kInsertedBeam, 0.1F / (out - next_.data()));
    for (Cell kept : std::span(next_.data(), out)) {
      kept.linked *= scale;
      kept.inserted *= scale;
      if (kept.linked < kLinkedBeam) kept.linked = kept.weight = 0;
      if (kept.linked > 0 || kept.inserted >= beam) cells_.push_back(kept);
    }
    rows_.push_back({begin, cells_.size(), scale, insertion});
  }

  // Turns each cell's `linked` into the posterior of its link. Cells that lie on no likely path,
  // which is nearly all of them, are skipped.
  void Backward(int32_t first) {
    constexpr float kNegligible = 1e-6F;
    betas_.assign(CellsOf(rows_.size() - 1).size(), {1, 1});
    for (size_t row = rows_.size() - 1; row > 0; --row) {
      const std::span<Cell> cells = CellsOf(row);
      const float scale = rows_[row].scale;
      from_.clear();
      stays_.clear();
      inserts_.clear();
      for (size_t index = 0; index < cells.size(); ++index) {
        Cell& cell = cells[index];
        const Beta beta = betas_[index];
        cell.linked *= beta.linked;
        if (cell.linked > kNegligible) {
          const Mass stay = {cell.cursor - 1, beta.linked * cell.weight * scale};
          stays_.push_back({stay.at, stay.weight * transitions_.Kept(stay.at)});
          from_.push_back({stay.at, stay.weight * transitions_.TargetWeight(stay.at)});
        }
        if (cell.inserted * beta.inserted > kNegligible) {
          inserts_.push_back({cell.cursor, beta.inserted * rows_[row].insertion * scale});
        }
      }
      StepBack(first + static_cast<int32_t>(row) - 1, CellsOf(row - 1));
    }
  }

  // Computes the backward weights of the row before `token`.
  void StepBack(int32_t token, std::span<const Cell> before) {
    to_.resize(before.size());
    for (size_t index = 0; index < before.size(); ++index) to_[index] = {before[index].cursor, 0};
    if (!from_.empty()) propagator_.Propagate<-1>(from_, to_);
    const Step linked = transitions_.AfterLink(token);
    const Step inserted = transitions_.AfterInsertion(token);
    betas_.resize(before.size());
    for (size_t index = 0; index < before.size(); ++index) {
      const float dropped = 1 - transitions_.Kept(to_[index].at);
      betas_[index] = {to_[index].weight * (linked.move + dropped * linked.stay),
                       to_[index].weight * (inserted.move + dropped * inserted.stay)};
    }
    const auto add = [&](const std::vector<Mass>& masses, float after_link, float after_insertion) {
      auto cell = before.begin();
      for (const Mass mass : masses) {
        while (cell != before.end() && cell->cursor < mass.at) ++cell;
        if (cell == before.end() || cell->cursor != mass.at) continue;
        betas_[cell - before.begin()].linked += mass.weight * after_link;
        betas_[cell - before.begin()].inserted += mass.weight * after_insertion;
      }
    };
    add(stays_, linked.stay, inserted.stay);
    add(inserts_, linked.insert, inserted.insert);
  }

  std::span<const Link> LinksOf(size_t row) {
    found_.clear();
    for (const Cell& cell : CellsOf(row)) {
      if (cell.linked < kMinPosterior) continue;
      found_.push_back({cell.cursor - 1, std::min(cell.linked, 1.0F)});
    }
    std::ranges::sort(found_, std::greater(), &Link::probability);
    return {found_.data(), std::min(found_.size(), kMaxLinksPerToken)};
  }

  const Model& model_;
  const Transitions& transitions_;
  const int32_t tokens_;
  const MovePropagator propagator_;
  std::vector<Cell> cells_;
  std::vector<Row> rows_;  // The first row is the state before the chunk.
  // Scratch buffers, which are members so that their capacity is reused.
  std::vector<Candidate> candidates_;
  std::vector<Cell> next_, last_;
  std::vector<Mass> from_, to_, stays_, inserts_;
  std::vector<Beta> betas_;
  std::vector<Link> found_;
};

}  // namespace

Links InferLinks(const TextPair& pair, const Model& model) { return Lattice(pair, model).Run(); }

}  // namespace treefall::tokens
