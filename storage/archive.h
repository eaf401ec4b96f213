// The data that `treefall migrate` copies between stores, apart from reports and sources, and the
// interface that receives it.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "storage/store.h"

namespace treefall {

// The setting that holds RetentionUpgrade::time_unix_nanos after a migration.
inline constexpr char kAgesFromSetting[] = "ages from";

struct ArchivedIssue {
  IssueRecord record;  // Only the id, the key and the secondary key are set.
  TriageState triage;
  std::vector<v1::IssueChange> history;
};

struct ArchivedRecord {
  Record record;
  uint64_t version = 1;  // Rises with each write, so that a later migration can update the copy.
};

struct ArchivedProject {
  std::string name;
  int64_t number = 0;
  std::vector<ArchivedIssue> issues;  // Oldest first.
  std::vector<v1::UploadRequest> releases;
  std::vector<DebugFile> debug_files;
  std::vector<v1::Loss> losses;
};

// The counts of one pattern's reports that retention has removed.
struct RemovedReports {
  struct Counts {
    int64_t reports = 0;
    TimeRange seen;
    std::string message;  // An example message. It is set only in `shapes`.
  };

  std::string project;
  std::shared_ptr<const PatternRecord> pattern;
  bool has_stacks = true;
  Counts total;
  std::map<int64_t, Counts> hours;
  std::map<int64_t, int64_t> minutes;  // The key is the time of one report in that minute.
  std::map<std::string, Counts> hosts;
  std::map<std::pair<uint32_t, std::string>, Counts> shapes;  // The key is a leaf and a shape.
};

// The id of a removed report. If the report is sent again, it still counts as a duplicate.
struct Tombstone {
  std::string project;
  std::string id;
  int64_t received_unix_nanos;
};

// The destination of a migration. Every import is idempotent. Data that the destination already has
// takes precedence, except for a project number that the destination generated.
class Importer {
 public:
  virtual ~Importer() = default;

  // Returns a number that starts at 0 and rises whenever the store removes reports. The store may
  // forget those reports' ids, and would then count the reports twice if they were imported again.
  virtual absl::StatusOr<uint64_t> RemovalCount() = 0;

  virtual absl::Status ImportProject(const ArchivedProject& project) = 0;
  virtual absl::Status ImportRecords(const std::vector<ArchivedRecord>& records) = 0;
  // Like IngestStore::Add, but emits no issue event and causes no regression.
  virtual absl::StatusOr<std::vector<Store::Added>> ImportReports(const WriteBatch& batch) = 0;
  virtual absl::Status ImportTombstones(const std::vector<Tombstone>& tombstones) = 0;
  using RemovedVisitor = absl::FunctionRef<absl::Status(const RemovedReports&)>;
  // Imports the counts of the reports that were removed from the store named `source`. `read`
  // supplies them, and is not called if they have been imported before.
  virtual absl::Status ImportRemoved(const std::string& source,
                                     absl::FunctionRef<absl::Status(RemovedVisitor)> read) = 0;
};

}  // namespace treefall
