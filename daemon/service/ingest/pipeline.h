// The ingest pipeline, which is the only path by which reports enter the store.
#pragma once

#include <atomic>
#include <cstddef>
#include <thread>

#include "absl/status/statusor.h"
#include "analysis/graph/validate.h"
#include "daemon/service/ingest/analysis_cache.h"
#include "daemon/service/ingest/batch_codes.h"
#include "daemon/service/ingest/call_barrier.h"
#include "daemon/service/ingest/encoded_batches.h"
#include "daemon/service/ingest/regrouper.h"
#include "daemon/service/limits/quotas.h"
#include "daemon/service/limits/semaphore.h"
#include "daemon/service/monitoring/metrics.h"
#include "daemon/service/remap/loading_cache.h"
#include "storage/store.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

struct PipelineOptions {
  Limits limits;
  size_t cache_bytes = size_t{64} << 20;
  uint64_t max_upload_bytes = uint64_t{2} << 30;
  size_t max_json_depth = 256;
  Rates quotas;
  std::vector<std::string> secrets, not_secrets;
};

// Validates, decodes, remaps, groups and writes reports. Each transport converts what it receives
// into an IngestRequest and calls Ingest. Thread-safe. Everything except the commit runs on the
// calling thread.
class Pipeline {
 public:
  // The references must outlive this object.
  Pipeline(StoreParts<IngestStore, RecordStore> store, LoadingCache& text_cache, Metrics& metrics,
           const PipelineOptions& options)
      : store_(store),
        records_(store),
        text_cache_(text_cache),
        metrics_(metrics),
        options_(options),
        quotas_(options.quotas),
        cache_(options.cache_bytes) {}

  // Implements IngestService.Ingest of ingest.proto, and blocks until the reports are on disk.
  // Fails with InvalidArgument for a bad project name or a malformed code, with OverQuotaError, and
  // with Unavailable if the store fails. `all_or_none` is for senders that cannot resend part of a
  // request. The call then fails unless each report has an outcome, though some may be stored.
  //
  // It consumes the reports in `request`, to avoid copying them. In each batch, the reports in
  // `encoded` come after those in `request`.
  absl::StatusOr<v1::IngestResponse> Ingest(v1::IngestRequest& request, bool all_or_none = false,
                                            const EncodedBatches& encoded = {});

  // Implements the upload call of upload.proto. Fails with InvalidArgument or Unavailable.
  absl::StatusOr<v1::UploadResponse> Upload(const v1::UploadRequest& request);

  // Analyses the project's postponed patterns again. Fails if any of them is still postponed.
  absl::Status Reanalyse(const std::string& project);

  Regrouper RegrouperFor(const std::string& project) {
    return {project, store_, cache_, text_cache_};
  }

  // Blocks until the calls that have already read their project's grouping rules have returned.
  void AwaitCallsInProgress() { calls_.Wait(); }

  // Call this when a project is deleted, so that results derived from its uploads do not outlive
  // them.
  void ClearCaches();

  void SetQuotas(Rates rates) { quotas_.SetRates(std::move(rates)); }

  const PipelineOptions& options() const { return options_; }

 private:
  absl::StatusOr<v1::IngestResponse> AnalyseAndStore(v1::IngestRequest& request,
                                                     const EncodedBatches& encoded,
                                                     std::vector<BatchCodes> codes,
                                                     ProjectCache& cache, QuotaCheck& quota);

  IngestStore& store_;
  RecordStore& records_;
  LoadingCache& text_cache_;
  Metrics& metrics_;
  const PipelineOptions options_;
  Quotas quotas_;
  Semaphore semaphore_{static_cast<int>(std::max(std::thread::hardware_concurrency(), 1U))};
  AnalysisCache cache_;
  CallBarrier calls_;
  std::atomic<bool> failing_ = false;  // So that an outage of the store is logged once.
};

}  // namespace treefall
