// Decides which of a spool's reports the courier sends next.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "agent/courier/backlog.h"

namespace treefall::courier {

// Implements Backlog::Select. `counters` may be null. If `are_rare_alone` was false, and a large
// backlog has rare failures, returns only those and sets it. Otherwise clears it.
std::vector<Backlog::Item> NextToSend(std::map<std::string, Segment>& segments,
                                      const spool::Counters* counters, size_t max_reports,
                                      size_t max_bytes, bool& are_rare_alone);

}  // namespace treefall::courier
