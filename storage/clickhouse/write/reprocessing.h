// The methods of IngestStore that list stored patterns, and replace their stacks and issues.
#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "storage/clickhouse/db/view.h"

namespace treefall::clickhouse {

absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(const View& view,
                                                            const Project& project,
                                                            std::string_view release,
                                                            int64_t version);

std::vector<std::string> ProjectsWithPostponedPatterns(const Catalog& catalog);
absl::StatusOr<std::vector<StoredPattern>> PostponedPatterns(const View& view,
                                                             const Project& project,
                                                             ContentId after);
absl::StatusOr<std::vector<StoredPattern>> ListPatterns(const View& view, const Project& project,
                                                        std::optional<uint64_t> issue,
                                                        ContentId after);

absl::StatusOr<uint64_t> ReplacePatterns(Database& db, std::string_view project,
                                         const std::vector<PatternRecord>& patterns,
                                         ReprocessCause cause, int64_t now);

}  // namespace treefall::clickhouse
