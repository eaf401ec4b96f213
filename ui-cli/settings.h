#pragma once

#include <optional>
#include <string>

namespace treefall::cli {

// The flags that commands share, as they were given.
struct Settings {
  std::optional<std::string> server;
  std::optional<std::string> token;
  std::optional<std::string> project;
  std::optional<std::string> color;

  // The flag, else its TREEFALL_ variable. Empty if neither names one, except for the server,
  // which has a default.
  std::string Server() const;
  std::string Token() const;
  std::string Project() const;
};

// The value of an environment variable; empty if it is not set.
std::string Variable(const char* name);

}  // namespace treefall::cli
