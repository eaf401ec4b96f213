// The interfaces for administering a store, and for sharing it between daemons.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "storage/model/disk_space.h"
#include "storage/model/retention.h"
#include "storage/model/summaries.h"

namespace treefall {

// Receives the next bytes of a file, and the file's total size.
using ChunkVisitor = absl::FunctionRef<absl::Status(std::string_view chunk, uint64_t total_bytes)>;

// Manages projects, retention and backups.
class AdminStore {
 public:
  virtual ~AdminStore() = default;

  // Does nothing if the project exists.
  virtual absl::Status AddProject(const std::string& name) = 0;
  // Returns the projects in order of name.
  virtual absl::StatusOr<std::vector<ProjectSummary>> ListProjects() = 0;
  // Returns an empty name if no project has that number.
  virtual absl::StatusOr<std::string> ProjectName(int64_t number) = 0;
  virtual StoreLoad Load() = 0;

  // Returns nothing unless the store is on a local disk.
  virtual std::optional<DiskSpace> MeasureDisk() { return std::nullopt; }
  // For a store on a local disk, fails while it could not store a report. An Unavailable error
  // names no path. Call it about once a second, because it also frees space that the store no
  // longer needs.
  virtual absl::Status CheckWritable() { return absl::OkStatus(); }

  // The methods below can be slow. A CancellationScope can cancel them, and they block no other
  // call.

  // Removes the data that exceeds `retention`, and frees its space. Call it about once a second; it
  // is cheap when nothing is due. It adds what it removed to `swept`, even if it then fails.
  virtual absl::Status Sweep(const Retention& retention, int64_t now_unix_nanos,
                             SweepResult& swept) = 0;

  // Removes the project with its reports, issues, uploads and records. NotFound if there is no such
  // project. If the removal is interrupted, a later sweep finishes it.
  virtual absl::Status DeleteProject(const std::string& name) = 0;

  virtual absl::Status Backup(ChunkVisitor write) = 0;
};

// Divides work among the daemons that share a store.
class Coordinator {
 public:
  virtual ~Coordinator() = default;

  // Whether other daemons may change the store, in which case cached data can be stale.
  virtual bool IsShared() const = 0;
  // Whether this daemon is the leader for `job`, among the daemons that ask. It does not block.
  // There may be no leader for some seconds after the first call, or after the leader has died.
  virtual bool IsLeader(const std::string& job) = 0;
  // Leaves `job` to the other daemons, until the next call of IsLeader for it.
  virtual void Resign(const std::string& /*job*/) {}
};

}  // namespace treefall
