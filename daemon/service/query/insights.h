#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>
#include "absl/status/statusor.h"
#include "storage/query_store.h"
#include "storage/store.h"

namespace treefall {

// Reports over a selection's time range, or else the last 24 hours, and the issues that stand out.
struct Overview {
  struct Series {
    std::string value;  // Empty for the reports that have none.
    bool is_rest = false;
    v1::Histogram activity;
  };
  struct Standouts {
    uint64_t count = 0;
    std::vector<v1::Issue> first;
  };

  v1::Histogram activity;
  std::vector<Series> series;  // The largest first. The smallest are joined.
  uint64_t issues = 0;
  // First seen in the range, the latest first; regressed; and rising, the steepest first.
  Standouts new_issues, regressed, rising;
};

// A selection's reports, hosts by releases.
struct Fleet {
  struct Release {
    std::string name;
    uint64_t reports = 0;
    uint64_t hosts = 0;
    // These go by all time.
    int64_t first_seen = 0;
    // Issues that no earlier release had, and those of the release before that no later one has.
    Overview::Standouts brought, ended;
  };
  struct Host {
    std::string name;
    uint64_t reports = 0;
    int64_t last_seen = 0;
    std::vector<uint64_t> by_release;
    // From its first report of each release to its last.
    std::vector<uint64_t> seconds_by_release;
  };

  // The latest, in the order that they were first seen, and those with the most reports.
  std::vector<Release> releases;
  std::vector<Host> hosts;
  uint64_t more_releases = 0;
  uint64_t more_hosts = 0;
};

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
