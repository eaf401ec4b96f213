#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include "absl/status/statusor.h"
#include "storage/model/filter.h"

namespace treefall {

// The payload of an InvalidArgument that blames part of a query: an encoded v1::QueryError. The
// gRPC server sends it as the status's details.
inline constexpr std::string_view kQueryErrorPayload = "treefall.v1.QueryError";

inline constexpr size_t kMostQueryBytes = 4096;
inline constexpr size_t kMostQueryTerms = 64;

// Times such as `2h` count back from `now_unix_nanos`. An error names the wrong term and its mend.
absl::StatusOr<Filter> ParseQuery(std::string_view query, int64_t now_unix_nanos);

// The error for a term that parsed but cannot be used, such as an unknown issue.
absl::Status BlameTerm(const FilterTerm& term, std::string_view message);

// What starts the name of a tag's field, as in "tag.route".
inline constexpr std::string_view kTagPrefix = "tag.";

// Every field, for an error: "is: issue: ...".
std::string ListFields();

}  // namespace treefall
