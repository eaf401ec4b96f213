#include "daemon/service/retention/background_jobs.h"

#include <spdlog/spdlog.h>

#include "absl/strings/escaping.h"
#include "absl/strings/str_join.h"
#include "common/clock.h"
#include "common/text/quote.h"
#include "daemon/service/periodic_job.h"
#include "storage/model/cancellation.h"

namespace treefall {
namespace {

constexpr std::chrono::seconds kSweepRetryDelay(10);

void ReportSweep(const SweepResult& result, Metrics& metrics) {
  metrics.removed_for_age += result.expired_reports;
  metrics.removed_for_size += result.downsampled_reports;
  metrics.issues_removed += result.issues;
  if (result.expired_reports > 0)
    spdlog::info("removed {} reports over max-age", result.expired_reports);
  const std::string projects = absl::StrJoin(result.projects, ", ");
  if (result.downsampled_reports > 0) {
    spdlog::info("removed {} reports of the largest issues, for max-disk-bytes (projects: {})",
                 result.downsampled_reports, projects);
  }
  for (const SweepResult::Upload& upload : result.uploads) {
    spdlog::log(upload.had_reports ? spdlog::level::warn : spdlog::level::info,
                "project {}: removed the upload of {}, as {}", upload.project,
                upload.is_release ? "release " + Quote(upload.name)
                                  : "build " + absl::BytesToHexString(upload.name),
                upload.had_reports
                    ? "uploads may have only half of a project's share of max-disk-bytes"
                    : "no report needs it");
  }
  if (result.issues > 0) {
    spdlog::warn(
        "removed {} whole issues, as their first and newest reports alone are over "
        "max-disk-bytes; raise it, or look for a fingerprint that is new each time (projects: {})",
        result.issues, projects);
  }
}

// Logs how the cap relates to the volume. Returns nothing if the operator set the cap.
std::optional<DefaultCap> ChooseCap(const Retention& retention, const DiskSpace& space) {
  if (!retention.is_max_bytes_set) {
    const DefaultCap cap(retention.max_bytes, space);
    spdlog::info("max-disk-bytes is {} MiB by default, as the volume has room for {} MiB",
                 cap.bytes() >> 20, space.Capacity() >> 20);
    return cap;
  }
  if (retention.max_bytes > space.Capacity()) {
    spdlog::warn(
        "max-disk-bytes is {} MiB, but the volume has room for only {} MiB; lower it, or reports "
        "will be refused once the volume is full",
        retention.max_bytes >> 20, space.Capacity() >> 20);
  }
  return std::nullopt;
}

std::jthread StartWriteCheck(AdminStore& store, Readiness& readiness) {
  return RunPeriodically("store reports", kJobInterval, [&, was_ok = true]() mutable {
    absl::Status status = store.CheckWritable();
    if (!std::exchange(was_ok, status.ok()) && status.ok())
      spdlog::info("reports can be stored again");
    readiness.RecordCheck(
        status.ok() || absl::IsUnavailable(status)
            ? status
            : absl::UnavailableError("the daemon cannot write to its store; its log says why"));
    return status;
  });
}

}  // namespace

std::jthread StartRetentionJob(StoreParts<AdminStore, Coordinator> store,
                               const Retention& retention, Metrics& metrics, Readiness& readiness) {
  AdminStore& admin = store;
  Coordinator& coordinator = store;
  std::optional<DefaultCap> cap;
  // The check has its own thread, because a sweep can take minutes. The sweep's job owns it.
  std::shared_ptr<std::jthread> check;
  if (const std::optional<DiskSpace> space = admin.MeasureDisk()) {
    cap = ChooseCap(retention, *space);
    check = std::make_shared<std::jthread>(StartWriteCheck(admin, readiness));
  }
  return RunPeriodically(
      "remove old reports", kSweepRetryDelay, [&, limits = retention, cap, check]() mutable {
        if (cap) {
          cap->Update(admin.MeasureDisk().value_or(DiskSpace()));
          limits.max_bytes = cap->bytes();
        }
        if (!coordinator.IsLeader("sweep")) return absl::OkStatus();
        const CancellationScope scope([&] { return !coordinator.IsLeader("sweep"); });
        SweepResult result;
        absl::Status status = admin.Sweep(limits, NowUnixNanos(), result);
        ReportSweep(result, metrics);
        return status;
      });
}

std::jthread StartRefreshJob(Coordinator& store, Access& access, Projects& projects,
                             Readiness& readiness) {
  if (!store.IsShared()) return {};
  return RunPeriodically("read the tokens", kJobInterval, [&] {
    absl::Status status = access.Refresh();
    if (status.ok()) status = projects.CheckForDeletions();
    readiness.RecordCheck(
        status.ok()
            ? status
            : absl::UnavailableError("the daemon cannot reach its cluster; its log says why"));
    return status;
  });
}

}  // namespace treefall
