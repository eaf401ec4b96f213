// Sums up what a spool holds, for people.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace treefall::spool {

struct Summary {
  uint64_t reports = 0;  // Kept reports that are not yet marked as delivered.
  uint64_t repeats = 0;  // Repeats that were counted instead of kept, and are waiting too.
  uint64_t bytes = 0;    // What counts toward `max_spool_bytes`.
  uint64_t lost = 0;     // Reports dropped, damaged or refused since the spool was created.
  bool has_courier = false;
  std::string cause;  // Why the courier's last attempt failed, or "" if it did not.
};

// Returns nothing if `folder` is not a spool of this user.
std::optional<Summary> Summarize(const std::string& folder);

}  // namespace treefall::spool
