// Counts new reports of one pattern, so that no list has to read them again.
#pragma once

#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "storage/model/answers.h"
#include "storage/model/records.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

struct Arrival {
  const ReportRecord* report;
  int64_t number;
};

// By hour, host and shape of message. `stored` is in order of arrival, and not empty.
absl::Status CountInPattern(Connection& connection, int64_t pattern,
                            std::span<const Arrival> stored);

// In each of the pattern's issues. It adds `stored` to `of_watching`, under each merge root that
// WatchesReports.
absl::Status CountInIssues(Connection& connection, int64_t pattern, std::span<const Arrival> stored,
                           std::map<int64_t, std::vector<Arrival>>& of_watching);

}  // namespace treefall::sqlite
