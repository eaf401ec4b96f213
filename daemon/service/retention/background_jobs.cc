#include "daemon/service/retention/background_jobs.h"

#include <spdlog/spdlog.h>

#include <condition_variable>

#include "absl/strings/escaping.h"
#include "common/clock.h"
#include "common/text/quote.h"
#include "storage/model/abandonment.h"

namespace treefall {
namespace {

constexpr std::chrono::seconds kPause(1);
constexpr std::chrono::seconds kPauseAfterFailure(10);

void Tell(const Swept& swept, Metrics& metrics) {
  metrics.removed_for_age += swept.aged_reports;
  metrics.removed_for_size += swept.thinned_reports;
  metrics.issues_removed += swept.issues;
  if (swept.aged_reports > 0) spdlog::info("removed {} reports over max-age", swept.aged_reports);
  if (swept.thinned_reports > 0) {
    spdlog::info("removed {} reports of the largest issues, for max-disk-bytes",
                 swept.thinned_reports);
  }
  for (const Swept::Upload& upload : swept.uploads) {
    spdlog::log(
        upload.had_reports ? spdlog::level::warn : spdlog::level::info,
        "project {}: removed the upload of {}, as {}", upload.project,
        upload.is_release ? "release " + Quote(upload.name)
                          : "build " + absl::BytesToHexString(upload.name),
        upload.had_reports ? "uploads may have only half of max-disk-bytes" : "no report needs it");
  }
  if (swept.issues > 0) {
    spdlog::warn(
        "removed {} whole issues, as their first and newest reports alone are over "
        "max-disk-bytes; raise it, or look for a fingerprint that is new each time",
        swept.issues);
  }
}

// Does `job` about once a second, and logs when it starts to fail.
std::jthread Repeat(const char* what, std::chrono::seconds pause_after_failure,
                    std::function<absl::Status()> job) {
  return std::jthread([=, job = std::move(job)](const std::stop_token& stop) {
    const AbandonmentScope scope([&] { return stop.stop_requested(); });
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any never;
    for (absl::Status before; !stop.stop_requested();) {
      const absl::Status status = job();
      if (!status.ok() && status.code() != before.code() && !absl::IsCancelled(status)) {
        spdlog::error("cannot {}: {}", what, std::string(status.message()));
      }
      before = status;
      never.wait_for(lock, stop, status.ok() ? kPause : pause_after_failure, [] { return false; });
    }
  });
}

}  // namespace

std::jthread StartKeeper(StoreParts<AdminStore, Coordinator> store, const Retention& retention,
                         Metrics& metrics) {
  AdminStore& admin = store;
  Coordinator& coordinator = store;
  return Repeat("remove old reports", kPauseAfterFailure, [&] {
    if (!coordinator.Leads("sweep")) return absl::OkStatus();
    const AbandonmentScope scope([&] { return !coordinator.Leads("sweep"); });
    Swept swept;
    absl::Status status = admin.Sweep(retention, NowUnixNanos(), swept);
    Tell(swept, metrics);
    return status;
  });
}

std::jthread StartFollower(Coordinator& store, Access& access, Projects& projects,
                           Readiness& readiness) {
  if (!store.IsShared()) return {};
  return Repeat("read the tokens", kPause, [&] {
    absl::Status status = access.Refresh();
    if (status.ok()) status = projects.NoticeDeletions();
    readiness.RecordCheck(status.ok());
    return status;
  });
}

}  // namespace treefall
