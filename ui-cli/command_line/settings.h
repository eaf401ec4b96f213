// The flags that all commands share: which daemon to talk to, and whether to use colour.
#pragma once

#include <optional>
#include <string>

#include "agent/spool/paths.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {

// Holds the flags as they were given.
struct Settings {
  std::optional<std::string> server;
  std::optional<std::string> token;
  std::optional<std::string> project;
  bool tls = false;
  std::optional<std::string> tls_ca;
  std::optional<std::string> color;

  // Each returns the flag, or else its TREEFALL_ variable, or else "". The server has a default,
  // and the project defaults to the token's project if the token has one.
  std::string Server() const;
  std::string Token() const;
  std::string Project() const;
  spool::Destination Destination() const;

  // Sets the TREEFALL_ variable of each flag that was given, because an agent reads only those.
  void ExportToEnvironment() const;

  // If `dsn` has a wildcard address, replaces it with the host by which this command reached the
  // daemon.
  std::string ReachableDsn(const std::string& dsn) const;
};

// Sets an environment variable, if there is a value.
void SetVariable(const char* name, const std::optional<std::string>& value);

}  // namespace treefall::cli
