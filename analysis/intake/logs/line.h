#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace treefall::logs {

struct Line {
  std::string text;
  // Its number in the log, and a hash of the log up to it.
  uint64_t number = 0;
  uint64_t history = 0;
  // These come from the record that held it, if one did. Lines of two streams are never in one
  // traceback.
  std::string stream;
  std::string host;
  std::optional<int64_t> time;
};

}  // namespace treefall::logs
