// The interfaces for looking after a store: projects, retention, backup, and sharing it.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "storage/model/retention.h"
#include "storage/model/summaries.h"

namespace treefall {

// Receives the next bytes of a file, and the size of all of it.
using ChunkVisitor = absl::FunctionRef<absl::Status(std::string_view chunk, uint64_t total_bytes)>;

class AdminStore {
 public:
  virtual ~AdminStore() = default;

  // Does nothing if the project exists.
  virtual absl::Status AddProject(const std::string& name) = 0;
  // In order of name.
  virtual absl::StatusOr<std::vector<ProjectFacts>> ListProjects() = 0;
  // Returns an empty name if no project has that number.
  virtual absl::StatusOr<std::string> ProjectName(int64_t number) = 0;
  virtual StoreLoad Load() = 0;

  // The rest may take long, and an AbandonmentScope can cancel them. Other calls go on meanwhile.

  // Removes what `retention` says, and frees its space. Call it about once a second: it costs next
  // to nothing when nothing is due. It adds to `swept` even if it then fails.
  virtual absl::Status Sweep(const Retention& retention, int64_t now_unix_nanos, Swept& swept) = 0;

  // Removes the project with its reports, issues, uploads and records. NotFound if there is no such
  // project. A sweep finishes what this leaves undone.
  virtual absl::Status DeleteProject(const std::string& name) = 0;

  virtual absl::Status Backup(ChunkVisitor write) = 0;
};

// Divides work among the daemons that share a store.
class Coordinator {
 public:
  virtual ~Coordinator() = default;

  // Whether other daemons may change the store, so that what is cached must be read again.
  virtual bool IsShared() const = 0;
  // Whether this daemon is the one to do `job`, of all that ask. It does not block. For some
  // seconds after the first call, or after the leader has died, there may be no leader.
  virtual bool Leads(const std::string& job) = 0;
};

}  // namespace treefall
