// Finds where generated code came from with no map, by aligning its tokens with its source's.
// Columns are UTF-8 bytes, and lines end after each "\n", "\r\n" or lone "\r".
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "analysis/text/text_span.h"

namespace treefall {

// A text with more tokens is not aligned, which bounds time and memory.
inline constexpr size_t kMostAlignedTokens = 2'000'000;

struct Aligned {
  // It has a column and an end only where those are known.
  TextSpan span;
  // The source's word at its start, if the generated code has a word there.
  std::optional<std::string> name;
  // The chance that the line is right.
  double confidence = 0;
};

// It keeps no pointer to either text, which may be any bytes, and any thread may read it.
class Alignment {
 public:
  Alignment(std::string_view generated, std::string_view source);
  Alignment(Alignment&&) noexcept;
  Alignment& operator=(Alignment&&) noexcept;
  ~Alignment();

  // Nothing where no line of the source is likely.
  std::optional<Aligned> Find(const TextSpan& generated) const;
  // Whether a text is over kMostAlignedTokens, so that nothing is found.
  bool too_large() const;
  // The memory that it holds.
  size_t bytes() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace treefall
