#pragma once

#include <map>
#include <string>
#include <vector>

#include "daemon/service/query/fleet.h"
#include "daemon/service/query/overview.h"
#include "storage/store.h"

namespace treefall {

// The queries that a dashboard needs beside those of Queries. Projects, queries and IDs are as in
// query.proto. Any thread may call any method.
class Insights {
 public:
  // By name and then by value.
  using Tags = std::map<std::string, std::map<std::string, uint64_t>>;
  // The ids of the reports around one, in its first issue. Empty at an end.
  struct Neighbours {
    std::string older, newer;
  };

  // `store` must outlive it.
  explicit Insights(StoreParts<QueryStore, AdminStore> store) : store_(store), admin_(store) {}

  absl::StatusOr<Overview> GetOverview(const std::string& project, const std::string& query,
                                       bool by_environment) const;
  absl::StatusOr<Fleet> GetFleet(const std::string& project, const std::string& query) const;
  absl::StatusOr<std::vector<HostSpread>> GetHosts(const v1::ListIssuesResponse& issues) const;
  // Counted as a tree is: an issue's newest reports stand for the rest.
  absl::StatusOr<Tags> GetTags(const std::string& project, const std::string& id) const;
  absl::StatusOr<Neighbours> GetNeighbours(const v1::Report& report,
                                           const std::string& issue) const;
  absl::StatusOr<std::vector<ProjectFacts>> ListProjects() const { return admin_.ListProjects(); }
  StoreLoad GetLoad() const { return admin_.Load(); }

 private:
  QueryStore& store_;
  AdminStore& admin_;
};

}  // namespace treefall
