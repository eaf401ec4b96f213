#pragma once

#include <cstdint>
#include <mutex>
#include <string>

#include "absl/status/statusor.h"
#include "storage/store.h"
#include "treefall/v1/admin.pb.h"

namespace treefall {

// Does what admin.proto says of projects, for any transport. Any thread may call any method.
class Projects {
 public:
  // `store` must outlive it.
  explicit Projects(Store& store) : store_(store) {}

  // Where people and SDKs reach the HTTP port.
  void SetSite(std::string url);

  absl::StatusOr<v1::AddProjectResponse> Add(const v1::AddProjectRequest& request) const;
  absl::StatusOr<v1::ListProjectsResponse> List() const;
  // NotFound if there is none.
  absl::StatusOr<std::string> NameOf(int64_t number) const;

 private:
  Store& store_;
  mutable std::mutex mutex_;
  std::string site_;
};

}  // namespace treefall
