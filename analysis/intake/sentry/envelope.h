// Splits a Sentry envelope into its header and items.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "analysis/json/reader.h"

namespace treefall::intake {

inline constexpr size_t kMaxEnvelopeHeaderBytes = size_t{64} << 10;

// The payloads point into the body that the envelope was read from.
struct Envelope {
  struct Item {
    std::string type;
    std::string_view payload;
  };

  Json header;
  std::vector<Item> items;
  // Why the rest of the body could not be read. The items before that point are complete.
  absl::Status fault;
};

Envelope ReadEnvelope(std::string_view body);

}  // namespace treefall::intake
