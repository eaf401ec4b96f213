// What one store hands to another in a migration, beside its reports and its sources.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "storage/store.h"

namespace treefall {

// The setting that has RetentionUpgrade::time_unix_nanos after a migration.
inline constexpr char kAgesFromSetting[] = "ages from";

struct ArchivedIssue {
  IssueRecord record;  // Only its id, key and secondary key.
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
  std::vector<ArchivedIssue> issues;  // The oldest first.
  std::vector<v1::UploadRequest> releases;
  std::vector<DebugFile> debug_files;
  std::vector<v1::Loss> losses;
};

// The counts of those of a pattern's reports that retention has removed.
struct RemovedReports {
  struct Figures {
    int64_t reports = 0;
    TimeRange seen;
    std::string message;  // Of a shape.
  };

  std::string project;
  std::shared_ptr<const PatternRecord> pattern;
  bool has_stacks = true;
  Figures total;
  std::map<int64_t, Figures> hours;
  std::map<int64_t, int64_t> minutes;  // By the time of one report of each.
  std::map<std::string, Figures> hosts;
  std::map<std::pair<uint32_t, std::string>, Figures> shapes;  // With their leaves.
};

// A removed report that is still a duplicate.
struct Tombstone {
  std::string project;
  std::string id;
  int64_t received_unix_nanos;
};

// A store that can take in what another has. Doing any of this twice changes nothing, and what the
// store has of its own wins, but for a project's number that it made up.
class Importer {
 public:
  virtual ~Importer() = default;

  // A number that rises from 0 whenever the store removes reports. It may forget their ids, and
  // would then count them twice if they came again.
  virtual absl::StatusOr<uint64_t> Removals() = 0;

  virtual absl::Status ImportProject(const ArchivedProject& project) = 0;
  virtual absl::Status ImportRecords(const std::vector<ArchivedRecord>& records) = 0;
  // As IngestStore::Add, but it makes no news and no regression.
  virtual absl::StatusOr<std::vector<Store::Added>> ImportReports(const WriteBatch& batch) = 0;
  virtual absl::Status ImportTombstones(const std::vector<Tombstone>& tombstones) = 0;
  // `read` gives all those of the store called `source`, and is not called if they are here
  // already.
  using RemovedVisitor = absl::FunctionRef<absl::Status(const RemovedReports&)>;
  virtual absl::Status ImportRemoved(const std::string& source,
                                     absl::FunctionRef<absl::Status(RemovedVisitor)> read) = 0;
};

}  // namespace treefall
