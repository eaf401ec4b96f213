#pragma once

#include <optional>
#include <string>

#include "agent/spool/place.h"

namespace treefall::cli {

// The flags that commands share, as they were given.
struct Settings {
  std::optional<std::string> server;
  std::optional<std::string> token;
  std::optional<std::string> project;
  bool tls = false;
  std::optional<std::string> tls_ca;
  std::optional<std::string> color;

  // The flag, else its TREEFALL_ variable. Empty if neither names one, except for the server,
  // which has a default, and the project of a token that is for one.
  std::string Server() const;
  std::string Token() const;
  std::string Project() const;
  spool::Destination Destination() const;

  // The DSN of a daemon that listens on every address, with the name that this command reached it
  // by.
  std::string Reachable(const std::string& dsn) const;
};

// The value of an environment variable; empty if it is not set.
std::string Variable(const char* name);

}  // namespace treefall::cli
