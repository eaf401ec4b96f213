#pragma once

#include "absl/status/statusor.h"
#include "daemon/service/remap/once_cache.h"
#include "storage/ingest_store.h"
#include "storage/query_store.h"

namespace treefall {

// As a query answers with it: with its trail named and remapped, and all its sources.
absl::StatusOr<v1::Report> WholeReport(const IdMatch& match, QueryStore& store,
                                       SourceStore& source_store, OnceCache& texts);

}  // namespace treefall
