#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "analysis/json/reader.h"

namespace treefall::foreign {

inline constexpr size_t kLargestEnvelopeHeader = size_t{64} << 10;

// It points into the body that it was read from.
struct Envelope {
  struct Item {
    std::string type;
    std::string_view payload;
  };

  Json header;
  std::vector<Item> items;
  // Why the rest could not be read. The items before that are whole.
  absl::Status fault;
};

Envelope ReadEnvelope(std::string_view body);

}  // namespace treefall::foreign
