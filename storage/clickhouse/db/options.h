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
  std::string authorities;  // In PEM. Empty for the system's.

  // Is told the seconds that each commit took.
  std::function<void(double)> on_commit;
};

// Takes what clickhouse://HOST:PORT,HOST:PORT/DATABASE?cluster=NAME says. No error quotes the URL,
// as someone may have put a password in it.
absl::Status ParseClickHouseUrl(const std::string& url, ClickHouseOptions& options);

}  // namespace treefall
