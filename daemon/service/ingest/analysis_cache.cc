#include "daemon/service/ingest/analysis_cache.h"

namespace treefall {

std::shared_ptr<ProjectCache> AnalysisCache::For(const std::string& project) {
  decltype(projects_) dropped;  // Freed outside the lock.
  const std::lock_guard lock(mutex_);
  if (bytes_ == nullptr || *bytes_ > max_bytes_) {
    dropped.swap(projects_);
    bytes_ = std::make_shared<std::atomic<size_t>>(0);
  }
  std::shared_ptr<ProjectCache>& cache = projects_[project];
  if (cache == nullptr) {
    cache = std::make_shared<ProjectCache>(bytes_, max_bytes_);
    *bytes_ += sizeof(ProjectCache) + project.size();
  }
  return cache;
}

void AnalysisCache::Clear() {
  const std::lock_guard lock(mutex_);
  projects_.clear();
  bytes_ = nullptr;
}

}  // namespace treefall
