// Estimates how much of the file each project takes.
#include "storage/sqlite/retention/steps.h"

namespace treefall::sqlite {
namespace {

// Each statement returns a project's number and a size. The constant in a sum stands for a row's
// numbers and index entries. Reports, which are most of the file, are not read.
#define TREEFALL_BY_PATTERN " JOIN patterns p ON p.number = pattern GROUP BY 1"
// NOLINTBEGIN(bugprone-suspicious-missing-comma)
constexpr Sql kSizeQueries[] = {
    "SELECT project, total(bytes + 128 + 2 * length(release) + length(environment)"
    " + length(service)) FROM patterns GROUP BY 1",
    "SELECT project, total(160 + length(key) + length(triage)) FROM issues GROUP BY 1",
    "SELECT project, total(56 + length(packed)) FROM sources GROUP BY 1",
    "SELECT project, total(40 + length(message)) FROM codes GROUP BY 1",
    "SELECT project, total(24 + length(message)) FROM frames GROUP BY 1",
    "SELECT project, total(20 + length(message)) FROM origins GROUP BY 1",
    "SELECT project, 36 * count(*) FROM nodes GROUP BY 1",
    "SELECT project, 28 * count(*) FROM tombstones GROUP BY 1",
    "SELECT project, total(24 + length(host)) FROM losses GROUP BY 1",
    "SELECT project, total(16 + length(release) + length(path) + length(message)) FROM uploads"
    " GROUP BY 1",
    "SELECT project, total(48 + length(message)) FROM debug_files GROUP BY 1",
    "SELECT project, total(64 + 2 * length(key) + length(value)) FROM records GROUP BY 1",
    "SELECT project, 64 * count(*) FROM builds GROUP BY 1",
    "SELECT project, total(16 + length(packed) + length(stacks)) FROM outlines" TREEFALL_BY_PATTERN,
    "SELECT project, total(40 + length(type) + length(file) + length(function) + length(leaves))"
    " FROM memberships" TREEFALL_BY_PATTERN,
    // The terms are in the full-text index too.
    "SELECT project, total(56 + 2 * length(terms)) FROM passages" TREEFALL_BY_PATTERN,
    "SELECT project, total(32 + length(shape) + length(message)) FROM shapes" TREEFALL_BY_PATTERN,
    "SELECT project, total(32 + length(host)) FROM hosts" TREEFALL_BY_PATTERN,
    "SELECT project, 16 * count(*) FROM hours" TREEFALL_BY_PATTERN,
    "SELECT project, 20 * count(*) FROM minutes" TREEFALL_BY_PATTERN,
    "SELECT project, 20 * count(*) FROM trails" TREEFALL_BY_PATTERN,
};
// NOLINTEND(bugprone-suspicious-missing-comma)

}  // namespace

absl::StatusOr<ProjectSizes> MeasureProjects(Connection& connection) {
  std::map<int64_t, double> by_number;
  for (const Sql sql : kSizeQueries) {
    TREEFALL_TRY(connection.ForEach(sql, {}, [&](const Row& row) {
      by_number[row.Integer(0)] += static_cast<double>(row.Integer(1));
    }));
  }
  ProjectSizes sizes;
  TREEFALL_TRY(connection.ForEach("SELECT name, number FROM projects", {}, [&](const Row& row) {
    sizes[row.String(0)] = by_number[row.Integer(1)];
  }));
  return sizes;
}

}  // namespace treefall::sqlite
