#include "daemon/service/monitoring/metrics.h"

#include <algorithm>
#include <functional>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"

namespace treefall {
namespace {

// A label, such as `{outcome="stored"}`, and its value.
using Samples = std::initializer_list<std::pair<const char*, uint64_t>>;

void Describe(const char* name, const char* type, const char* help, std::string& out) {
  absl::StrAppend(&out, "# HELP treefall_", name, " ", help, "\n# TYPE treefall_", name, " ", type,
                  "\n");
}

void Write(const char* name, const char* type, const char* help, Samples samples,
           std::string& out) {
  Describe(name, type, help, out);
  for (const auto& [label, value] : samples) {
    absl::StrAppend(&out, "treefall_", name, label, " ", value, "\n");
  }
}

template <typename Value>
void WriteForEachAlert(const char* name, const char* help, const AlertStatuses::ByKey& alerts,
                       Value value, std::string& out) {
  if (!alerts.empty()) Describe(name, "gauge", help, out);
  for (const auto& [key, alert] : alerts) {
    const std::string label =
        absl::StrReplaceAll(alert.name, {{"\\", "\\\\"}, {"\"", "\\\""}, {"\n", "\\n"}});
    absl::StrAppend(&out, "treefall_", name, "{alert=\"", label, "\",channel=\"", alert.channel,
                    "\"} ", uint64_t{std::invoke(value, alert)}, "\n");
  }
}

}  // namespace

void Metrics::Histogram::Observe(double seconds) {
  ++counts_[std::ranges::lower_bound(kBounds, seconds) - kBounds.begin()];
  sum_ += seconds;
}

void Metrics::Histogram::Write(const char* name, std::string& out) const {
  uint64_t count = 0;
  for (size_t i = 0; i < counts_.size(); ++i) {
    count += counts_[i];
    absl::StrAppend(&out, "treefall_", name, "_bucket{le=\"",
                    i < kBounds.size() ? absl::StrCat(kBounds[i]) : "+Inf", "\"} ", count, "\n");
  }
  absl::StrAppend(&out, "treefall_", name, "_sum ", std::to_string(sum_.load()), "\ntreefall_",
                  name, "_count ", count, "\n");
}

std::string Metrics::Text(const StoreLoad& load, std::optional<uint64_t> dropped_reports) const {
  std::string out;
  Write("reports_stored_total", "counter", "Reports that reached the disk.", {{"", stored}}, out);
  Write("reports_duplicate_total", "counter", "Reports that were sent again.", {{"", duplicate}},
        out);
  Write("repeats_counted_total", "counter", "Repeats of a failure that were counted and not kept.",
        {{"", repeats_counted}}, out);
  Write("analyses_postponed_total", "counter", "Reports that were stored to be analysed later.",
        {{"", analyses_postponed}}, out);
  Write("handler_exceptions_total", "counter", "Requests that ended in a C++ exception.",
        {{"", handler_exceptions}}, out);
  Write("reports_refused_total", "counter", "Reports that were not stored.",
        {{R"({reason="invalid"})", invalid}, {R"({reason="needs_source"})", needs_source}}, out);
  if (dropped_reports) {
    Write("reports_dropped_total", "counter", "Reports that agents say they had to drop.",
          {{"", *dropped_reports}}, out);
  }
  Write("items_skipped_total", "counter", "What was acknowledged, and is no error.",
        {{R"({source="sentry"})", sentry_skipped}, {R"({source="otlp"})", otlp_skipped}}, out);
  Write("ingest_requests_total", "counter", "Requests to store reports.",
        {{R"({outcome="taken"})", requests_accepted},
         {R"({outcome="invalid"})", requests_invalid},
         {R"({outcome="unavailable"})", requests_unavailable},
         {R"({outcome="busy"})", requests_busy},
         {R"({outcome="over_quota"})", requests_over_quota}},
        out);
  Write("access_refused_total", "counter", "Requests with no token, or one that would not do.",
        {{"", access_refused}}, out);
  Write("reports_removed_total", "counter", "Reports that retention removed.",
        {{R"({reason="age"})", removed_for_age}, {R"({reason="size"})", removed_for_size}}, out);
  Write("issues_removed_total", "counter", "Issues that the cap on size had no room for.",
        {{"", issues_removed}}, out);
  Describe("ingest_duration_seconds", "histogram", "From a request to its answer.", out);
  ingest.Write("ingest_duration_seconds", out);
  Describe("commit_duration_seconds", "histogram", "One commit, with its sync.", out);
  commit.Write("commit_duration_seconds", out);
  Write("queue_depth", "gauge", "Requests that wait for a commit.", {{"", load.queued_requests}},
        out);
  Write("queue_bytes", "gauge", "The size of those in the next commit.", {{"", load.queued_bytes}},
        out);
  if (load.bytes > 0)
    Write("database_bytes", "gauge", "The store on disk.", {{"", load.bytes}}, out);
  Write("alerts_total", "counter", "Attempts to deliver an alert.",
        {{R"({outcome="sent"})", alerts_sent},
         {R"({outcome="retried"})", alerts_retried},
         {R"({outcome="abandoned"})", alerts_abandoned}},
        out);
  const AlertStatuses::ByKey rules = alerts.List();
  WriteForEachAlert("alert_failing", "1 while an alert rule cannot deliver.", rules,
                    &AlertStatus::IsFailing, out);
  WriteForEachAlert("alert_messages_waiting", "Messages that an alert rule has yet to deliver.",
                    rules, &AlertStatus::waiting, out);
  return out;
}

}  // namespace treefall
