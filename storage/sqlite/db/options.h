// How the SQLite store writes.
#pragma once

#include <cstddef>
#include <functional>

namespace treefall {

struct SqliteOptions {
  // How much may queue up for one commit. Past it, callers of Add wait.
  size_t queue_bytes = size_t{16} << 20;
  // Receives the seconds that each commit took.
  std::function<void(double)> on_commit;
};

}  // namespace treefall
