// The alert rules of the config file. docs/reference/alerts.md explains each field.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <vector>

namespace treefall::alerts {

struct MailServer {
  std::string url;
  std::string from;
  std::string user;
  std::string password;
  std::string ca;  // In PEM.
};

// A rule has one destination: either `webhook` or the addresses in `to`.
struct Rule {
  std::string name;
  bool on_new = true, on_regressed = true, on_spike = true;
  std::string query;

  std::string webhook;
  std::string ca;  // In PEM.
  bool is_slack = false;
  std::vector<std::string> to;
  MailServer mail;

  int64_t limit = 5;
  std::chrono::seconds window{300};
  int64_t spike_reports = 100;
  int64_t spike_factor = 10;
  std::chrono::seconds spike_window{300};
};

}  // namespace treefall::alerts
