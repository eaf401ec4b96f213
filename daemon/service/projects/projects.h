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

// Does what admin.proto says of projects, for any transport. Any thread may call any method.
class Projects {
 public:
  // The arguments must outlive it.
  Projects(StoreParts<AdminStore, RecordStore, Coordinator> store, Access& access,
           Pipeline& pipeline)
      : store_(store), records_(store), coordinator_(store), access_(access), pipeline_(pipeline) {}

  // Where people and SDKs reach the HTTP port.
  void SetSite(std::string url);

  absl::StatusOr<v1::AddProjectResponse> Add(const v1::AddProjectRequest& request) const;
  absl::StatusOr<v1::ListProjectsResponse> List(const Grant& grant) const;
  absl::StatusOr<v1::DeleteProjectResponse> Delete(const v1::DeleteProjectRequest& request) const;
  // For one thread. It forgets what was worked out before another daemon deleted a project.
  absl::Status NoticeDeletions();
  // With its DSN.
  absl::StatusOr<v1::CreateTokenResponse> CreateToken(const v1::CreateTokenRequest& request) const;
  absl::Status Backup(ChunkVisitor write) const { return store_.Backup(write); }
  // NotFound if there is none.
  absl::StatusOr<std::string> NameOf(int64_t number) const;

 private:
  std::string DsnOf(const std::string& key, int64_t number) const;

  AdminStore& store_;
  RecordStore& records_;
  Coordinator& coordinator_;
  Access& access_;
  Pipeline& pipeline_;
  mutable std::mutex mutex_;
  std::string site_;
  std::string last_deletion_;
};

}  // namespace treefall
