#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "daemon/service/query/overview.h"

namespace treefall {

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

absl::StatusOr<Fleet> MakeFleet(QueryStore& store, const Selection& selection,
                                int64_t now_unix_nanos);

}  // namespace treefall
