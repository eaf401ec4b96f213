#pragma once

#include <atomic>
#include <cstddef>
#include <thread>

#include "absl/status/statusor.h"
#include "analysis/graph/validate.h"
#include "daemon/service/ingest/analysis_cache.h"
#include "daemon/service/ingest/batch_codes.h"
#include "daemon/service/ingest/encoded_batches.h"
#include "daemon/service/limits/quotas.h"
#include "daemon/service/limits/semaphore.h"
#include "daemon/service/monitoring/metrics.h"
#include "daemon/service/remap/loading_cache.h"
#include "storage/ingest_store.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

struct PipelineOptions {
  Limits limits;
  size_t cache_bytes = size_t{64} << 20;
  uint64_t max_upload_bytes = uint64_t{2} << 30;
  size_t max_json_depth = 256;
  Rates quotas;
};

// The one way into the store: validate, decode, remap, group, write. A receiver turns what it is
// sent into an IngestRequest and calls this. Any thread may, and all but the commit runs on that
// thread.
class Pipeline {
 public:
  // The references must outlive it.
  Pipeline(IngestStore& store, OnceCache& texts, Metrics& metrics, const PipelineOptions& options)
      : store_(store),
        texts_(texts),
        metrics_(metrics),
        options_(options),
        quotas_(options.quotas),
        cache_(options.cache_bytes) {}

  // Does what ingest.proto says of IngestService.Ingest, and blocks until that is on disk.
  // InvalidArgument for a bad project name or an encoded code that is none, Busy past its quota,
  // and Unavailable when the store fails. With `is_whole`, for a sender that cannot send a part
  // again, a quota takes all or none.
  //
  // It takes the reports in `request` apart, which saves copying them. Those in `more` follow them
  // in their batches.
  absl::StatusOr<v1::IngestResponse> Ingest(v1::IngestRequest& request, bool is_whole = false,
                                            const EncodedBatches& more = {});

  // Does what upload.proto says, with the same errors.
  absl::StatusOr<v1::UploadResponse> Upload(const v1::UploadRequest& request);

  // For when a project is deleted: what was worked out from its uploads must not outlive them.
  void ForgetAnalyses();

  const PipelineOptions& options() const { return options_; }

 private:
  absl::StatusOr<v1::IngestResponse> AnalyseAndStore(v1::IngestRequest& request,
                                                     const EncodedBatches& more,
                                                     std::vector<BatchCodes> codes,
                                                     ProjectCache& cache, uint64_t most_reports);

  IngestStore& store_;
  OnceCache& texts_;
  Metrics& metrics_;
  const PipelineOptions options_;
  Quotas quotas_;
  Semaphore semaphore_{static_cast<int>(std::max(std::thread::hardware_concurrency(), 1U))};
  AnalysisCache cache_;
  std::atomic<bool> failing_ = false;
};

}  // namespace treefall
