#pragma once

#include <span>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "absl/status/statusor.h"
#include "analysis/graph/validate.h"
#include "daemon/service/ingest/batch_codes.h"
#include "storage/ingest_store.h"

namespace treefall {

// Which source texts one request brings, and which it lacks.
class RequestSources {
 public:
  // Asks the store, once, about the hashes of the request's texts and of its batches' `codes`. A
  // text that is not valid is logged and passed over. `request` and `store` must outlive the
  // result.
  static absl::StatusOr<RequestSources> Gather(const v1::IngestRequest& request,
                                               std::span<const BatchCodes> codes,
                                               const Limits& limits, IngestStore& store);

  // The texts that the request brings and the store lacks.
  std::vector<const v1::Source*> New() const;

  // Whether `report` names a text that is nowhere. Each such hash joins `wanted`, once.
  absl::StatusOr<bool> Lacks(const v1::Report& report, const CodesByNumber& codes);
  const std::vector<std::string>& wanted() const { return wanted_; }

 private:
  RequestSources(const std::string& project, IngestStore& store)
      : project_(project), store_(store) {}

  void Note(const std::string& hash);
  // Asks the store about those that were noted since the last time.
  absl::Status Ask();

  const std::string& project_;
  IngestStore& store_;
  absl::flat_hash_set<std::pair<uint64_t, uint64_t>> noted_;
  std::vector<std::string> unasked_;
  absl::flat_hash_map<std::string, const v1::Source*> new_;
  absl::flat_hash_map<std::string, bool> absent_;  // Whether each is in `wanted_`.
  std::vector<std::string> wanted_;
};

}  // namespace treefall
