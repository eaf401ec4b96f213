// Options for the SQLite store's writer.
#pragma once

#include <cstddef>
#include <functional>

namespace treefall {

struct SqliteOptions {
  // The most that may be queued for one commit. Beyond this, writers wait.
  size_t queue_bytes = size_t{16} << 20;
  // Receives the seconds that each commit took.
  std::function<void(double)> on_commit;
  // Whether to keep a Reserve beside the file, as a daemon does.
  bool keeps_reserve = false;
};

}  // namespace treefall
