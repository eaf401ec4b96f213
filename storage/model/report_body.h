// Compression of what is stored.
//   +-------+------------------------------------------------+
//   | codec | 0: the bytes as they are; 1: one zstd frame    |
//   +-------+------------------------------------------------+
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include "absl/status/status.h"
#include "absl/status/statusor.h"
#include "storage/model/records.h"

namespace treefall {

// Compresses `bytes` where that pays. Any thread may call either function.
std::string Pack(std::string_view bytes);

// DataLoss if `packed` is damaged.
absl::StatusOr<std::string> Unpack(std::string_view packed);

// The part of a report that has no column of its own. Before Pack, it is:
//   +----------------+------------------------------------------------------------------+
//   | title (varint) | v1::Report without id, time, stacks, origin or a query's fields |
//   +----------------+------------------------------------------------------------------+
// A `title` above 0 says that exception `title - 1` has left its type and message to the record's.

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
