// Creates, lists and deletes projects.
#pragma once

#include <cstdint>
#include <mutex>
#include <string>

#include "absl/status/statusor.h"
#include "daemon/service/access/access.h"
#include "daemon/service/ingest/pipeline.h"
#include "storage/store.h"
#include "treefall/v1/admin.pb.h"

namespace treefall {

// Implements the project methods of admin.proto, for any transport. Thread-safe.
class Projects {
 public:
  // The arguments must outlive this object.
  Projects(StoreParts<AdminStore, RecordStore, Coordinator> store, Access& access,
           Pipeline& pipeline)
      : store_(store), records_(store), coordinator_(store), access_(access), pipeline_(pipeline) {}

  // Sets the public URL of the HTTP port, from which DSNs are built.
  void SetBaseUrl(std::string url);

  absl::StatusOr<v1::AddProjectResponse> Add(const v1::AddProjectRequest& request) const;
  absl::StatusOr<v1::ListProjectsResponse> List(const Grant& grant) const;
  absl::StatusOr<v1::DeleteProjectResponse> Delete(const v1::DeleteProjectRequest& request) const;
  // Clears the pipeline's caches if any daemon has deleted a project since the last call. Only one
  // thread may call this method.
  absl::Status CheckForDeletions();
  // Creates a token, and its project if needed. An ingest token of one project comes with a DSN.
  absl::StatusOr<v1::CreateTokenResponse> CreateToken(const v1::CreateTokenRequest& request) const;
  absl::Status Backup(ChunkVisitor write) const { return store_.Backup(write); }
  // Fails with NotFound if no project has this number.
  absl::StatusOr<std::string> NameOf(int64_t number) const;

 private:
  std::string DsnOf(const std::string& key, int64_t number) const;

  AdminStore& store_;
  RecordStore& records_;
  Coordinator& coordinator_;
  Access& access_;
  Pipeline& pipeline_;
  mutable std::mutex mutex_;
  std::string base_url_;
  std::string last_deletion_;
};

}  // namespace treefall
