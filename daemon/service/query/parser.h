// Parses the query language, which docs/reference/queries.md describes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "storage/model/filter.h"

namespace treefall {

// The status payload that locates an error in a query: an encoded v1::QueryError. The gRPC server
// sends it as the status's details.
inline constexpr std::string_view kQueryErrorPayload = "treefall.v1.QueryError";

inline constexpr size_t kMaxQueryBytes = 4096;
inline constexpr size_t kMaxQueryTerms = 64;

// Ages such as `2h` count back from `now_unix_nanos`. An error names the bad term and how to fix
// it.
absl::StatusOr<Filter> ParseQuery(std::string_view query, int64_t now_unix_nanos);

// Returns an InvalidArgument error that points at `term`.
absl::Status TermError(const FilterTerm& term, std::string_view message);

// The prefix of a tag's field name, as in "tag.route".
inline constexpr std::string_view kTagPrefix = "tag.";

// Lists all fields for an error message: "is: issue: ...".
std::string ListFields();

}  // namespace treefall
