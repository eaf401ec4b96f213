// The part of a report that has no column of its own. Before Pack, it is:
//   +----------------+------------------------------------------------------------------+
//   | title (varint) | v1::Report without id, time, stacks, origin or a query's fields |
//   +----------------+------------------------------------------------------------------+
// A `title` above 0 says that exception `title - 1` has left its type and message to the record's.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include "absl/status/status.h"
#include "storage/model/records.h"

namespace treefall {

// Takes from `report` all that `record` holds, and returns the rest. `title_leaf` is the exception
// that the record's title came from. `locals` is empty, or has for each exception the encoded
// `locals` fields that come before those that it has.
std::string PackBody(v1::Report& report, uint32_t title_leaf, const ReportRecord& record,
                     std::span<const std::string_view> locals = {});

// Replaces `report` with the body. `type` and `message` are the record's. DataLoss if it is
// damaged.
absl::Status UnpackBody(std::string_view body, std::string_view type, std::string_view message,
                        v1::Report& report);

}  // namespace treefall
