#pragma once

#include <atomic>
#include <cstddef>

#include "absl/status/statusor.h"
#include "analysis/graph/validate.h"
#include "daemon/ingest/analysis_cache.h"
#include "daemon/metrics.h"
#include "daemon/remap/once_cache.h"
#include "storage/store.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

struct PipelineOptions {
  Limits limits;
  size_t cache_bytes = size_t{64} << 20;
};

// The one way into the store: validate, decode, remap, group, write. A receiver turns what it is
// sent into an IngestRequest and calls this. Any thread may, and all but the commit runs on that
// thread.
class Pipeline {
 public:
  // The references must outlive it.
  Pipeline(Store& store, OnceCache& texts, Metrics& metrics, const PipelineOptions& options)
      : store_(store),
        texts_(texts),
        metrics_(metrics),
        limits_(options.limits),
        cache_(options.cache_bytes) {}

  // Does what ingest.proto says of IngestService.Ingest, and blocks until that is on disk.
  // InvalidArgument for a bad project name, and Unavailable when the store fails.
  //
  // It takes the reports in `request` apart, which saves copying them.
  absl::StatusOr<v1::IngestResponse> Ingest(v1::IngestRequest& request);

  // Does what upload.proto says, with the same errors.
  absl::StatusOr<v1::UploadResponse> Upload(const v1::UploadRequest& request);

  const Limits& limits() const { return limits_; }

 private:
  absl::StatusOr<v1::IngestResponse> AnalyseAndStore(v1::IngestRequest& request);

  Store& store_;
  OnceCache& texts_;
  Metrics& metrics_;
  const Limits limits_;
  AnalysisCache cache_;
  std::atomic<bool> failing_ = false;
};

}  // namespace treefall
