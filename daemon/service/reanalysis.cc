#include "daemon/service/reanalysis.h"

#include <spdlog/spdlog.h>

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "daemon/service/periodic_job.h"

namespace treefall {
namespace {

// The pause between attempts, in runs of the job, doubles after each failure.
constexpr int kMinReanalysisPause = 1, kMaxReanalysisPause = 30;

absl::Status ReanalyseAll(IngestStore& store, Pipeline& pipeline) {
  TREEFALL_ASSIGN(const std::vector<std::string> projects, store.ProjectsWithPostponedPatterns());
  absl::Status result;
  for (const std::string& project : projects) {
    const absl::Status status = pipeline.Reanalyse(project);
    if (status.ok()) {
      spdlog::info("project {}: analysed the reports that were stored as they came", project);
    } else {
      result.Update({status.code(), absl::StrCat("project ", project, ": ", status.message())});
    }
  }
  return result;
}

}  // namespace

std::jthread StartReanalysisJob(IngestStore& store, Pipeline& pipeline) {
  return RunPeriodically("yet analyse some reports, which are stored as they came", kJobInterval,
                         [&store, &pipeline, result = absl::Status(), pause = kMinReanalysisPause,
                          left = 0]() mutable {
                           if (left-- > 0) return result;
                           result = ReanalyseAll(store, pipeline);
                           left = pause = result.ok() ? kMinReanalysisPause
                                                      : std::min(2 * pause, kMaxReanalysisPause);
                           return result;
                         });
}

}  // namespace treefall
