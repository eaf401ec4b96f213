#pragma once

#include "absl/status/statusor.h"
#include "daemon/service/remap/once_cache.h"
#include "storage/store.h"

namespace treefall {

// As a query answers with it: with its trail named and remapped, and all its sources.
absl::StatusOr<v1::Report> WholeReport(const IdMatch& match, Store& store, OnceCache& texts);

}  // namespace treefall
