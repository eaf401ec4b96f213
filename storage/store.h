#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "storage/records.h"
#include "treefall/v1/query.pb.h"

namespace treefall {

// One page of a list. A store may end a page early to keep it small, but never before one row.
struct PageQuery {
  std::string project;  // Empty for every project.
  size_t size = 1;      // At least 1.
  std::string page;     // The `next_page` of the answer before; InvalidArgument if it is not one.
};

// A report or an issue whose id starts with the digits that were asked for.
struct IdMatch {
  enum class Kind { kReport, kIssue };

  Kind kind;
  std::string project;
  std::string id;  // In hex.
};

struct StoredReport {
  // Whole, but for its `sources` and for what frames leave to their code.
  v1::Report report;
  // By Frame.code.
  absl::flat_hash_map<ContentId, v1::Code> codes;
};

// Keeps reports across restarts. Any thread may call any method, and reads never wait for writes.
//
// It is given facts that never change, under ids that the caller made, and nothing in one project
// is visible from another. Calls take whole batches and no transaction spans two, so that a store
// across a network can implement it. tests/storage/store_contract.cc is this contract as tests.
class Store {
 public:
  enum class Added { kStored, kDuplicate };

  virtual ~Store() = default;

  // Blocks until the batch is on disk, and answers for each of its reports. Concurrent calls may
  // share one commit, and wait while the store is behind. The project exists from then on.
  //
  // A report whose id the project has, from this call or any other, is a duplicate and changes
  // nothing. A loss counter keeps the largest total that it was given. After a failure the caller
  // must assume that nothing was stored, and may try again.
  virtual absl::StatusOr<std::vector<Added>> Add(const WriteBatch& batch) = 0;

  // Those of `hashes` whose text the project does not have, in the order given.
  virtual absl::StatusOr<std::vector<std::string>> MissingSources(
      std::string_view project, const std::vector<std::string>& hashes) = 0;

  // The texts that the project has of `hashes`, in the order given.
  virtual absl::StatusOr<std::vector<v1::Source>> GetSources(
      std::string_view project, const std::vector<std::string>& hashes) = 0;

  // Last seen first. An issue shows the leaf of its newest report.
  virtual absl::StatusOr<v1::ListIssuesResponse> ListIssues(const PageQuery& query) = 0;

  // Newest first by the sender's clock, and of equal times the last to arrive first.
  virtual absl::StatusOr<v1::ListReportsResponse> ListReports(const PageQuery& query) = 0;

  // Up to `limit` issues and then up to `limit` reports whose id starts with `prefix`, which is 1
  // to 32 lower-case hex digits. An empty `project` means every project.
  virtual absl::StatusOr<std::vector<IdMatch>> FindIds(std::string_view project,
                                                       std::string_view prefix, size_t limit) = 0;

  // The report that `match` names, or its issue's newest. NotFound if there is none.
  virtual absl::StatusOr<StoredReport> GetReport(const IdMatch& match) = 0;
};

}  // namespace treefall
