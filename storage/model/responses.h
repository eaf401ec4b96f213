// The bounds and the errors that every Store has alike.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "absl/status/statusor.h"
#include "common/status_macros.h"
#include "storage/model/filter.h"
#include "storage/model/records.h"
#include "storage/model/time_ranges.h"
#include "treefall/v1/query.pb.h"

namespace treefall {

// Messages that are all different, in more than their values, must not cost a row each.
inline constexpr int64_t kMostShapes = 32;
inline constexpr std::string_view kOtherShapes = "<other messages>";

inline constexpr int64_t kShapesInList = 3;
// Of an issue's releases, hosts, shapes and the like.
inline constexpr int64_t kMostValues = 100;
inline constexpr int64_t kMostChanges = 1000;
inline constexpr int64_t kNewsAtOnce = 1000;
// How many reports one answer of a tail looks at.
inline constexpr int64_t kTailStep = 2000;
// Few enough that mending them does not keep new reports waiting.
inline constexpr int64_t kPatternsAtOnce = 64;

inline constexpr size_t kReportIdDigits = 32;
inline constexpr size_t kIssueIdDigits = 16;

// The least and the greatest id of `digits` hex digits that start with `prefix`, as bytes.
std::pair<std::string, std::string> IdsStartingWith(std::string_view prefix, size_t digits);

// For a row that is not as it was written.
absl::Status Damaged(const char* what);
absl::Status Abandoned();
absl::Status NothingStored(const IdMatch& match);
absl::Status NoSuchProject(const std::string& name);

// A page starts at a place, not after a count of rows, so new rows do not shift it.

// One page of a list. A store may end a page early to keep it small, but never before one row.
struct Paging {
  size_t size = 1;   // At least 1.
  std::string page;  // The `next_page` of the answer before; InvalidArgument if it is not one.
  bool reverse = false;
};

// A report's or an issue's place in a list.
struct Place {
  int64_t time;
  int64_t row;

  auto operator<=>(const Place&) const = default;
};

// Half of what a gRPC client takes unless told otherwise.
inline constexpr size_t kPageBytes = size_t{2} << 20;

inline std::string MarkOf(Place place) {
  std::string mark;
  AppendId(place.time, mark);
  AppendId(place.row, mark);
  return mark;
}

inline std::optional<Place> PlaceOf(std::string_view mark) {
  if (mark.size() != 2 * sizeof(uint64_t)) return std::nullopt;
  const std::vector<uint64_t> parts = SplitIds(mark);
  return Place{static_cast<int64_t>(parts[0]), static_cast<int64_t>(parts[1])};
}

// Lists run from the greatest place down, unless they are reversed.
inline bool ComesBefore(Place a, Place b, const Paging& paging) {
  return paging.reverse ? a < b : b < a;
}

// The place of a merge root in a list of issues. `created` breaks ties, and rises with each new
// issue.
inline Place PlaceOfIssue(v1::ListIssuesRequest::Order order, int64_t reports,
                          const TimeRange& seen, int64_t created) {
  return {order == v1::ListIssuesRequest::ORDER_REPORTS      ? reports
          : order == v1::ListIssuesRequest::ORDER_FIRST_SEEN ? seen.first
                                                             : seen.last,
          created};
}

// The first place that the page may have.
inline absl::StatusOr<Place> StartOf(const Paging& paging) {
  const int64_t end = paging.reverse ? INT64_MIN : INT64_MAX;
  if (paging.page.empty()) return Place{end, end};
  if (const std::optional<Place> place = PlaceOf(paging.page)) return *place;
  return absl::InvalidArgumentError(
      "`page` is not the `next_page` of an answer; leave it empty for the first page");
}

inline absl::StatusOr<Place> PlaceOfCursor(std::string_view cursor) {
  if (const std::optional<Place> place = PlaceOf(cursor)) return *place;
  return absl::InvalidArgumentError(
      "`cursor` is not the cursor of an answer; leave it empty to start from now");
}

// Calls `add`, which says how large its row was, for as many of `places` as the page holds. Returns
// the next page, if any place is left.
inline absl::StatusOr<std::string> FillPage(
    std::span<const Place> places, const Paging& paging,
    absl::FunctionRef<absl::StatusOr<size_t>(int64_t row)> add) {
  size_t bytes = 0;
  for (size_t count = 0; count < places.size(); ++count) {
    if (count == paging.size || bytes >= kPageBytes) return MarkOf(places[count]);
    TREEFALL_ASSIGN(const size_t size, add(places[count].row));
    bytes += size;
  }
  return "";
}

}  // namespace treefall
