// How to connect to a ClickHouse cluster.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "absl/status/status.h"

namespace treefall {

struct ClickHouseOptions {
  // The HTTP port of every node, as HOST:PORT.
  std::vector<std::string> hosts;
  std::string database;
  std::string cluster;
  bool is_replicated = false;

  std::string user = "default";
  std::string password;
  bool uses_tls = false;
  std::string ca_certificates;  // CA certificates in PEM, or empty for the system's.

  // Called with the duration of each commit, in seconds.
  std::function<void(double)> on_commit;
};

// Parses clickhouse://HOST:PORT,HOST:PORT/DATABASE?cluster=NAME. Errors never quote the URL,
// because someone may have put a password in it.
absl::Status ParseClickHouseUrl(const std::string& url, ClickHouseOptions& options);

}  // namespace treefall
