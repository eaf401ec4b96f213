// Decides which of a spool's reports the courier sends next.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "agent/courier/backlog.h"

namespace treefall::courier {

// Implements Backlog::Select. `counters` may be null.
std::vector<Backlog::Item> NextToSend(std::map<std::string, Segment>& segments,
                                      const spool::Counters* counters, size_t max_reports,
                                      size_t max_bytes);

}  // namespace treefall::courier
