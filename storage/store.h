// Combines all the storage interfaces. A service takes only the interfaces that it uses.
// docs/internals/storage.md is the overview, and tests/storage/contract tests the contract.
//
// For every interface: any thread may call any method, and reads never wait for writes. Nothing in
// one project is visible from another. Calls take whole batches and no transaction spans two calls,
// so that a store can be across a network.
#pragma once

#include <concepts>
#include <functional>

#include "storage/admin_store.h"
#include "storage/ingest_store.h"
#include "storage/query_store.h"
#include "storage/record_store.h"

namespace treefall {

// The SQLite store and the ClickHouse store both implement this.
class Store : public IngestStore,
              public QueryStore,
              public TriageStore,
              public RecordStore,
              public AdminStore,
              public Coordinator {};

// The parameter type for a service that uses several interfaces. A Store converts to StoreParts,
// and StoreParts converts to a reference to each interface.
template <typename... Interfaces>
struct StoreParts : std::reference_wrapper<Interfaces>... {
  template <typename Whole>
    requires(std::derived_from<Whole, Interfaces> && ...)
  StoreParts(Whole& store)  // NOLINT(google-explicit-constructor)
      : std::reference_wrapper<Interfaces>(store)... {}
};

}  // namespace treefall
