#include "agent/courier/sender.h"

#include <spdlog/spdlog.h>
#include <unistd.h>

#include <algorithm>
#include <climits>

#include "agent/spool/system.h"

namespace treefall::courier {
namespace {

constexpr size_t kMinGrowthBytes = 256;
constexpr size_t kSourceFramingBytes = 6;
constexpr int64_t kRefusedSourceMillis = 60'000;

bool IsRefusal(const CallResult& result) {
  return result.kind == CallResult::Kind::kBadRequest || result.kind == CallResult::Kind::kBlocked;
}

std::string HostName() {
  char name[HOST_NAME_MAX + 1] = {};
  gethostname(name, HOST_NAME_MAX);
  return name;
}

}  // namespace

CallResult Sender::SendSome(Backlog& backlog) {
  ReportBatch batch(backlog, kMaxReports, names_, budget_bytes_);
  const uint64_t lost = control_->lost;
  if (HasLosses()) {
    v1::Loss* loss = batch.request().add_losses();
    loss->set_counter(control_->counter);
    loss->set_total(lost);
    loss->set_host(HostName());
  }

  v1::IngestResponse response;
  CallResult result = Exchange(batch, &response);
  const size_t half = result.ok() ? 0 : std::min(batch.request().ByteSizeLong(), budget_bytes_) / 2;
  if (IsRefusal(result)) {
    // The reports are at fault only if the daemon accepts a request without them.
    v1::IngestRequest empty;
    if (batch.reports() == 0 || !Call(empty, &response).ok()) {
      return {CallResult::Kind::kRetry, result.message};
    }
    if (batch.reports() > 1) {
      budget_bytes_ = half;
      return {};
    }
    if (result.kind == CallResult::Kind::kBlocked) {
      backlog.PostponeFirst();
      return {CallResult::Kind::kRetry, result.message};
    }
    v1::IngestResult* refusal = response.add_results();
    refusal->set_outcome(v1::IngestResult::OUTCOME_INVALID);
    refusal->set_reason(result.message);
  } else if (result.ok()) {
    control_->lost_delivered = lost;
    budget_bytes_ =
        std::min(budget_bytes_ + budget_bytes_ / 8 + kMinGrowthBytes, kRequestBudgetBytes);
  } else {
    const bool is_halved = result.kind == CallResult::Kind::kRetry && result.may_pass_in_parts;
    if (is_halved && batch.reports() > 1) budget_bytes_ = half;
    return result;
  }

  for (const v1::IngestResult& answer : response.results()) {
    if (answer.outcome() == v1::IngestResult::OUTCOME_INVALID) {
      spdlog::error("the daemon refused a report: {}", answer.reason());
    }
  }
  const ReportBatch::Outcome outcome = batch.ApplyResponse(response);
  control_->lost += outcome.lost;
  if (outcome.complete) return {};
  return {CallResult::Kind::kRetry, "the daemon left some for later, as it does past a quota"};
}

CallResult Sender::Exchange(ReportBatch& batch, v1::IngestResponse* response) {
  CallResult result = Call(batch.request(), response);
  if (!result.ok() || response->missing_sources().empty()) return result;
  if (result = SendSources(batch, *response); !result.ok()) return result;

  result = Call(batch.request(), response);
  if (!result.ok() || response->missing_sources().empty()) return result;
  // These sources are damaged in the spool or too large. Send the reports without them.
  for (const std::string& hash : response->missing_sources()) batch.ForgetSource(hash);
  int index = 0;
  batch.EditReports([&](v1::Report& report) {
    const int at = index++;
    if (at < response->results_size() &&
        response->results(at).outcome() == v1::IngestResult::OUTCOME_NEEDS_SOURCE) {
      report.add_gaps("A source file is missing: it was over a size limit, or was damaged.");
    }
  });
  return Call(batch.request(), response);
}

CallResult Sender::SendSources(ReportBatch& batch, const v1::IngestResponse& response) {
  const int64_t now = spool::CoarseMillis();
  std::erase_if(refused_sources_, [&](const auto& refused) { return refused.second <= now; });
  std::vector<std::string_view> sources;
  for (const std::string& hash : response.missing_sources()) {
    if (refused_sources_.contains(hash)) continue;
    if (const std::string_view source = batch.Source(hash); !source.empty()) {
      sources.push_back(source);
    }
  }
  size_t budget = kRequestBudgetBytes;
  for (size_t first = 0; first < sources.size();) {
    v1::IngestRequest request;
    size_t next = first;
    size_t bytes = 0;
    do {
      const std::string_view source = sources[next++];
      request.add_sources()->ParseFromArray(source.data(), static_cast<int>(source.size()));
      bytes += source.size() + kSourceFramingBytes;
    } while (next < sources.size() && bytes + sources[next].size() <= budget);

    v1::IngestResponse ignored;
    CallResult result = Call(request, &ignored);
    if (!result.ok() && !IsRefusal(result)) return result;
    if (!result.ok() && request.sources_size() > 1) {
      budget = bytes / 2;
      continue;
    }
    if (!result.ok()) {
      spdlog::warn("reports go without a source file of {} bytes: {}", bytes, result.message);
      refused_sources_[request.sources(0).hash()] = now + kRefusedSourceMillis;
    }
    first = next;
  }
  return {};
}

CallResult Sender::Call(v1::IngestRequest& request, v1::IngestResponse* response) {
  request.set_project(project_);
  response->Clear();
  return uplink_.Ingest(request, response);
}

}  // namespace treefall::courier
