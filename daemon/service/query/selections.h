#pragma once

#include <cstdint>
#include <string>

#include "absl/status/statusor.h"
#include "storage/query_store.h"

namespace treefall {

// What a request's project and query select, with the whole id in each `issue:` term. An error in
// the query blames its term.
absl::StatusOr<Selection> Select(QueryStore& store, const std::string& project,
                                 const std::string& query, int64_t now_unix_nanos);

// Leaves out resolved and ignored issues, unless a term says which to list.
void PreferUnresolved(Filter& filter);

}  // namespace treefall
