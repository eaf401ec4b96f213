// Counts new reports of one pattern, so that no list has to read them again.
#pragma once

#include <cstdint>
#include <span>

#include "storage/records.h"
#include "storage/sqlite/connection.h"

namespace treefall::sqlite {

// Messages that are all different, in more than their values, must not cost a row each.
inline constexpr int64_t kMostShapes = 32;
inline constexpr std::string_view kOtherShapes = "<other messages>";

// About what a report takes on disk beside its message and its body, indexes included.
inline constexpr int64_t kRowBytes = 128;

inline int64_t WeightOf(const ReportRecord& report) {
  return kRowBytes + std::ssize(report.message) + std::ssize(report.body);
}

struct Arrival {
  const ReportRecord* report;
  int64_t number;
};

// By hour, host and shape of message. `stored` is in order of arrival, and not empty.
absl::Status CountInPattern(Connection& connection, int64_t pattern,
                            std::span<const Arrival> stored);

// In each of the pattern's issues, which may make one regress.
absl::Status CountInIssues(Connection& connection, int64_t pattern,
                           std::span<const Arrival> stored);

}  // namespace treefall::sqlite
