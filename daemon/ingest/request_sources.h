#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "analysis/graph/validate.h"
#include "daemon/ingest/analysis_cache.h"
#include "storage/store.h"

namespace treefall {

// The source texts within reach of one request: those that it brings, and those in the store.
class RequestSources {
 public:
  // Asks the store, once, about every hash in `request`. A text that is not valid is logged and
  // passed over. The arguments must outlive the result.
  static absl::StatusOr<RequestSources> Gather(const v1::IngestRequest& request,
                                               const Limits& limits, Store& store,
                                               ProjectCache& cache);

  // The texts that the request brings and the store lacks.
  std::vector<const v1::Source*> New() const;

  // Whether `report` names a text that is nowhere. Each such hash joins `wanted`, once.
  bool Lacks(const v1::Report& report, const CodesByNumber& codes);
  const std::vector<std::string>& wanted() const { return wanted_; }

  // Of a text that is within reach.
  absl::StatusOr<std::shared_ptr<const StatementIndex>> Statements(std::string_view hash);

 private:
  RequestSources(const std::string& project, Store& store, ProjectCache& cache)
      : project_(project), store_(store), cache_(cache) {}

  const std::string& project_;
  Store& store_;
  ProjectCache& cache_;
  absl::flat_hash_map<std::string, const v1::Source*> new_;
  absl::flat_hash_map<std::string, bool> absent_;  // Whether each is in `wanted_`.
  std::vector<std::string> wanted_;
};

}  // namespace treefall
