#include "ui-cli/terminal/table.h"

#include <algorithm>

namespace treefall::cli {
namespace {

constexpr int kGap = 2;
constexpr int kMinColumnWidth = 8;

// A column's place in the table.
struct Slot {
  size_t index;
  int width;
  int min_width;
};

int Total(const std::vector<Slot>& slots, int Slot::* width) {
  int total = -kGap;
  for (const Slot& slot : slots) total += slot.*width + kGap;
  return total;
}

void Fit(const std::vector<Column>& columns, int width, std::vector<Slot>& slots) {
  for (size_t i = slots.size(); i-- > 0 && Total(slots, &Slot::min_width) > width;) {
    if (columns[slots[i].index].optional) slots.erase(slots.begin() + i);
  }
  // Takes one cell at a time from the column that is widest relative to its minimum.
  const auto slack = [](const Slot& slot) { return 1.0 * slot.width / slot.min_width; };
  while (Total(slots, &Slot::width) > width) {
    Slot& widest = *std::ranges::max_element(slots, {}, slack);
    if (widest.width <= widest.min_width) break;
    --widest.width;
  }
  // If the table is still too wide, columns that may be shortened go below their own minimum.
  for (Slot& slot : slots) {
    const int excess = Total(slots, &Slot::width) - width;
    if (excess <= 0 || columns[slot.index].min_width == 0) continue;
    slot.width = std::max(std::min(slot.width, kMinColumnWidth), slot.width - excess);
  }
}

}  // namespace

std::string FormatTable(const std::vector<Column>& columns,
                        const std::vector<std::vector<TextLine>>& rows, int width, bool color) {
  std::vector<TextLine> headings;
  std::vector<Slot> slots;
  for (size_t i = 0; i < columns.size(); ++i) {
    headings.emplace_back(Style::kFaint, columns[i].heading);
    int widest = 0;
    for (const auto& row : rows) widest = std::max(widest, row[i].width());
    if (widest == 0 && columns[i].optional) continue;
    widest = std::max({1, widest, headings.back().width()});
    const int min = columns[i].min_width;
    slots.push_back({i, widest, min == 0 ? widest : std::min(min, widest)});
  }
  if (width > 0) Fit(columns, width, slots);

  std::string out;
  const auto print = [&](const std::vector<TextLine>& row) {
    TextLine line;
    int start = 0;
    for (const Slot& slot : slots) {
      const TextLine cell = row[slot.index].Shortened(slot.width);
      line.PadTo(start + (columns[slot.index].right_aligned ? slot.width - cell.width() : 0));
      line.Add(cell);
      start += slot.width + kGap;
    }
    line.Print(color, out);
  };
  print(headings);
  std::ranges::for_each(rows, print);
  return out;
}

}  // namespace treefall::cli
