#include "ui-cli/settings.h"

#include <cstdlib>

namespace treefall::cli {

std::string Variable(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

std::string Settings::Server() const {
  const std::string named = server.value_or(Variable("TREEFALL_SERVER"));
  return named.empty() ? "127.0.0.1:7411" : named;
}

std::string Settings::Token() const { return token.value_or(Variable("TREEFALL_TOKEN")); }

std::string Settings::Project() const { return project.value_or(Variable("TREEFALL_PROJECT")); }

}  // namespace treefall::cli
