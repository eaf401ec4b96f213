// The limits, errors and paging that the responses of both stores have in common.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/filter.h"
#include "storage/model/records.h"
#include "storage/model/time_ranges.h"
#include "treefall/v1/query.pb.h"

namespace treefall {

// Limits the message shapes that are counted by name, so that unique messages do not cost a row
// each. The remaining messages are counted under kOtherShapes.
inline constexpr int64_t kMaxShapes = 32;
inline constexpr std::string_view kOtherShapes = "<other messages>";

inline constexpr int64_t kMaxShapesInList = 3;
// The limit on each breakdown of an issue, such as its releases, hosts or shapes.
inline constexpr int64_t kMaxBreakdownValues = 100;
inline constexpr int64_t kMaxHistoryEntries = 1000;
inline constexpr int64_t kMaxEventsPerPage = 1000;
// How many reports one response to `tail` examines.
inline constexpr int64_t kMaxTailReports = 2000;
// Reprocessing works in batches of this size, so that new reports do not wait long for it.
inline constexpr int64_t kMaxPatternsPerBatch = 64;
// The limits on a page of the reports that move to other patterns.
inline constexpr int64_t kMaxMovedReports = 5000;
inline constexpr int64_t kMaxMovedBytes = int64_t{16} << 20;

inline constexpr size_t kReportIdDigits = 32;
inline constexpr size_t kIssueIdDigits = 16;

// Returns the lowest and highest ids of `digits` hex digits that start with `prefix`, as bytes.
inline std::pair<std::string, std::string> IdsStartingWith(std::string_view prefix, size_t digits) {
  const auto padded = [&](char filler) {
    return absl::HexStringToBytes(std::string(prefix).append(digits - prefix.size(), filler));
  };
  return {padded('0'), padded('f')};
}

// The end of every message about damage in a store.
inline constexpr char kDamageAdvice[] =
    "; restore a backup, or with SQLite run `treefalld --check` to list the damage, and "
    "`treefalld --salvage DIR` to copy all that can be read";

// Returns DataLoss for a stored row that is corrupt or missing.
inline absl::Status Damaged(const char* what) {
  return absl::DataLossError(
      absl::StrCat("a stored ", what, " is damaged or missing", kDamageAdvice));
}

inline absl::Status Cancelled() {
  return absl::CancelledError("the call was given up, or the daemon is stopping");
}

inline absl::Status IdNotFound(const IdMatch& match) {
  return absl::NotFoundError("nothing is stored for " + match.id);
}

inline absl::Status NoSuchProject(const std::string& name) {
  return absl::NotFoundError(
      absl::StrCat("there is no project ", name, "; `treefall project list` lists them"));
}

// Requests one page of a list. A page starts at a position, not at an offset, so new rows do not
// shift it. A store may end a page early to keep it small, but only after at least one row.
struct Paging {
  size_t size = 1;   // At least 1.
  std::string page;  // The previous response's `next_page`. Other text gives InvalidArgument.
  bool reverse = false;
};

// The sort key of a report or an issue in a list. `row` breaks ties.
struct ListPosition {
  int64_t time;
  int64_t row;

  auto operator<=>(const ListPosition&) const = default;
};

// Half of the largest message that a gRPC client accepts by default.
inline constexpr size_t kMaxPageBytes = size_t{2} << 20;

// Encodes a position as a `next_page` token or a cursor.
inline std::string EncodePosition(ListPosition position) {
  std::string token;
  AppendId(position.time, token);
  AppendId(position.row, token);
  return token;
}

inline std::optional<ListPosition> DecodePosition(std::string_view token) {
  if (token.size() != 2 * sizeof(uint64_t)) return std::nullopt;
  const std::vector<uint64_t> parts = SplitIds(token);
  return ListPosition{static_cast<int64_t>(parts[0]), static_cast<int64_t>(parts[1])};
}

// Lists are in descending order of position, unless they are reversed.
inline bool ComesBefore(ListPosition a, ListPosition b, const Paging& paging) {
  return paging.reverse ? a < b : b < a;
}

// Returns a merge root's position in a list of issues. `created` rises with each new issue.
inline ListPosition PositionOfIssue(v1::ListIssuesRequest::Order order, int64_t reports,
                                    const TimeRange& seen, int64_t created) {
  return {order == v1::ListIssuesRequest::ORDER_REPORTS      ? reports
          : order == v1::ListIssuesRequest::ORDER_FIRST_SEEN ? seen.first
                                                             : seen.last,
          created};
}

// Returns the first position that may be on the page.
inline absl::StatusOr<ListPosition> PageStart(const Paging& paging) {
  const int64_t end = paging.reverse ? INT64_MIN : INT64_MAX;
  if (paging.page.empty()) return ListPosition{end, end};
  if (const std::optional<ListPosition> position = DecodePosition(paging.page)) return *position;
  return absl::InvalidArgumentError(
      "`page` is not the `next_page` of an answer; leave it empty for the first page");
}

inline absl::StatusOr<ListPosition> PositionOfCursor(std::string_view cursor) {
  if (const std::optional<ListPosition> position = DecodePosition(cursor)) return *position;
  return absl::InvalidArgumentError(
      "`cursor` is not the cursor of an answer; leave it empty to start from now");
}

// Calls `add` for each of `positions` until the page is full. `add` returns the size of the row
// that it added. Returns the `next_page` token, which is empty if no position is left.
inline absl::StatusOr<std::string> FillPage(
    std::span<const ListPosition> positions, const Paging& paging,
    absl::FunctionRef<absl::StatusOr<size_t>(int64_t row)> add) {
  size_t bytes = 0;
  for (size_t count = 0; count < positions.size(); ++count) {
    if (count == paging.size || bytes >= kMaxPageBytes) return EncodePosition(positions[count]);
    TREEFALL_ASSIGN(const size_t size, add(positions[count].row));
    bytes += size;
  }
  return "";
}

}  // namespace treefall
