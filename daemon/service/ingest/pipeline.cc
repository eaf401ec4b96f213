#include "daemon/service/ingest/pipeline.h"

#include <spdlog/spdlog.h>

#include <cstring>
#include <span>
#include <string>
#include <vector>

#include "absl/cleanup/cleanup.h"
#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "common/exceptions.h"
#include "common/project_name.h"
#include "common/status_macros.h"
#include "daemon/service/ingest/record_builder.h"
#include "daemon/service/ingest/sender_masking.h"
#include "daemon/service/ingest/upload.h"

namespace treefall {
namespace {

constexpr char kOverQuotaReason[] = "the project is over its quota";

using HashVisitor = absl::FunctionRef<void(const std::string&)>;

void VisitHashes(const v1::Code& code, HashVisitor visit) {
  visit(code.source());
  for (const v1::Ancestor& ancestor : code.lineage()) {
    visit(ancestor.text());
    visit(ancestor.source_map());
  }
}

// Visits the source hashes of the decoded frames, and of the raw frames too if `codes` is not null.
void VisitHashes(const v1::Report& report, const CodesByNumber* codes, HashVisitor visit) {
  const auto visit_stack = [&](const v1::Stack& stack) {
    for (const v1::Frame& frame : stack.frames()) {
      visit((frame.remapping().has_generated() ? frame.remapping().generated() : frame).source());
    }
    if (codes == nullptr) return;
    for (const uint32_t number : stack.raw().codes()) VisitHashes(*codes->at(number).code, visit);
  };
  std::ranges::for_each(report.stacks(), visit_stack);
  visit_stack(report.trail());
}

// Tracks which sources one request supplies, and which are missing.
class RequestSources {
 public:
  // Looks up, in one call to the store, the request's sources and those that `codes` refer to. An
  // invalid source is logged and skipped. `request` and `store` must outlive the result.
  static absl::StatusOr<RequestSources> Collect(const v1::IngestRequest& request,
                                                std::span<const BatchCodes> codes,
                                                const Limits& limits, IngestStore& store) {
    RequestSources sources(request.project(), store);
    for (const v1::Source& source : request.sources()) sources.QueueLookup(source.hash());
    for (const BatchCodes& batch : codes) {
      for (const v1::Code* code : batch.distinct_by_source()) {
        VisitHashes(*code, [&](const std::string& hash) { sources.QueueLookup(hash); });
      }
    }
    TREEFALL_TRY(sources.LookUpQueued());
    absl::Status last_error;
    for (const v1::Source& source : request.sources()) {
      if (const absl::Status status = ValidateSource(source, limits); !status.ok()) {
        last_error = status;
      } else if (sources.absent_.erase(source.hash()) > 0) {
        sources.new_.emplace(source.hash(), &source);
      }
    }
    if (!last_error.ok()) {
      spdlog::warn("project {}: skipped a source: {}", request.project(),
                   std::string(last_error.message()));
    }
    return sources;
  }

  // The sources that the request supplies and the store does not have.
  std::vector<const v1::Source*> NewSources() const {
    std::vector<const v1::Source*> sources;
    sources.reserve(new_.size());
    for (const auto& [hash, source] : new_) sources.push_back(source);
    return sources;
  }

  // Whether `report` refers to a source that is in neither the request nor the store. Each such
  // hash is added to `wanted` once.
  absl::StatusOr<bool> HasMissingSource(const v1::Report& report, const CodesByNumber& codes) {
    VisitHashes(report, nullptr, [this](const std::string& hash) { QueueLookup(hash); });
    TREEFALL_TRY(LookUpQueued());
    if (absent_.empty()) return false;
    bool is_missing = false;
    const auto check = [&](const std::string& hash) {
      const auto found = absent_.find(hash);
      if (found == absent_.end()) return;
      is_missing = true;
      if (!std::exchange(found->second, true)) wanted_.push_back(hash);
    };
    VisitHashes(report, &codes, check);
    return is_missing;
  }

  const std::vector<std::string>& wanted() const { return wanted_; }

 private:
  RequestSources(const std::string& project, IngestStore& store)
      : project_(project), store_(store) {}

  void QueueLookup(const std::string& hash) {
    if (hash.size() != kSourceHashBytes) return;
    uint64_t halves[2];
    std::memcpy(halves, hash.data(), kSourceHashBytes);
    if (seen_.emplace(halves[0], halves[1]).second) queued_.push_back(hash);
  }

  // Asks the store about the hashes that were queued since the last call.
  absl::Status LookUpQueued() {
    if (queued_.empty()) return absl::OkStatus();
    TREEFALL_ASSIGN(const auto missing,
                    store_.MissingSources(project_, std::exchange(queued_, {})));
    for (const std::string& hash : missing) absent_.emplace(hash, false);
    return absl::OkStatus();
  }

  const std::string& project_;
  IngestStore& store_;
  absl::flat_hash_set<std::pair<uint64_t, uint64_t>> seen_;
  std::vector<std::string> queued_;
  absl::flat_hash_map<std::string, const v1::Source*> new_;
  absl::flat_hash_map<std::string, bool> absent_;  // True once the hash is in `wanted_`.
  std::vector<std::string> wanted_;
};

// Logs one line per request, however many reports were invalid.
void LogInvalidReports(const std::string& project, const v1::IngestResponse& response) {
  const std::string* first = nullptr;
  int count = 0;
  for (const v1::IngestResult& result : response.results()) {
    if (result.outcome() == v1::IngestResult::OUTCOME_INVALID && count++ == 0) {
      first = &result.reason();
    }
  }
  if (first == nullptr) return;
  spdlog::warn("project {}: refused {} of {} reports; the first: {}", project, count,
               response.results_size(), *first);
}

uint64_t CountOutcome(v1::IngestResult::Outcome outcome, const v1::IngestResponse& response) {
  return std::ranges::count(response.results(), outcome, &v1::IngestResult::outcome);
}

void RecordRefusals(const v1::IngestResponse& response, Metrics& metrics) {
  metrics.invalid += CountOutcome(v1::IngestResult::OUTCOME_INVALID, response);
  metrics.needs_source += CountOutcome(v1::IngestResult::OUTCOME_NEEDS_SOURCE, response);
}

// Whether a sender that continues from its first unanswered report would only repeat its request.
bool MadeNoProgress(const v1::IngestResponse& response) {
  return response.results(0).outcome() == v1::IngestResult::OUTCOME_UNSPECIFIED &&
         response.missing_sources().empty() &&
         CountOutcome(v1::IngestResult::OUTCOME_STORED, response) == 0;
}

// A report of a WriteBatch that waits for the commit.
struct AdmittedReport {
  v1::IngestResult* result;
  QuotaCheck::Permit permit;
};

// Adds a valid report to `write` and `admitted`, or else says in `result` why it must be sent
// again.
absl::Status AddWithinQuota(v1::Report& report, std::span<const std::string_view> locals,
                            RecordBuilder& builder, QuotaCheck& quota, v1::IngestResult& result,
                            WriteBatch& write, std::vector<AdmittedReport>& admitted) {
  TREEFALL_ASSIGN(std::shared_ptr<const PatternRecord> pattern, builder.PatternOf(report));
  const std::optional<QuotaCheck::Permit> permit = quota.Admit(*pattern, report.repeats() > 0);
  if (!permit) {
    result.set_reason(kOverQuotaReason);
    return absl::OkStatus();
  }
  write.reports.push_back(builder.Build(report, std::move(pattern), locals));
  write.reports.back().counted_under = permit->counted_under;
  admitted.push_back({&result, *permit});
  return absl::OkStatus();
}

void RecordOutcome(const ReportRecord& report, const AdmittedReport& admitted,
                   IngestStore::Added added, QuotaCheck& quota, Metrics& metrics) {
  if (added == IngestStore::Added::kDuplicate) {
    admitted.result->set_outcome(v1::IngestResult::OUTCOME_DUPLICATE);
    ++metrics.duplicate;
    return quota.OnDuplicate(admitted.permit);
  }
  admitted.result->set_outcome(v1::IngestResult::OUTCOME_STORED);
  if (added == IngestStore::Added::kCounted) {
    metrics.repeats_counted += report.count();
    return;
  }
  ++metrics.stored;
  if (report.repeats > 0) metrics.repeats_counted += report.repeats;
  if (report.pattern->is_postponed) ++metrics.analyses_postponed;
  if (report.counted_under != 0) quota.OnKept(admitted.permit);
}

absl::StatusOr<std::vector<BatchCodes>> ReadCodes(v1::IngestRequest& request,
                                                  const EncodedBatches& encoded,
                                                  ProjectCache& cache) {
  std::vector<BatchCodes> all;
  for (v1::Batch& batch : *request.mutable_batches()) {
    TREEFALL_ASSIGN(BatchCodes codes, BatchCodes::Read(batch, encoded.Of(all.size()), cache));
    all.push_back(std::move(codes));
  }
  return all;
}

}  // namespace

absl::StatusOr<v1::IngestResponse> Pipeline::Ingest(v1::IngestRequest& request, bool all_or_none,
                                                    const EncodedBatches& encoded) {
  if (absl::Status status = CheckProjectName(request.project()); !status.ok()) {
    ++metrics_.requests_invalid;
    return status;
  }
  if (request.project().empty()) request.set_project(kDefaultProject);
  const auto start = std::chrono::steady_clock::now();
  QuotaCheck quota = quotas_.Start(request.project(), /*can_resend=*/!all_or_none,
                                   std::chrono::duration<double>(start.time_since_epoch()).count());
  const std::shared_ptr<ProjectCache> cache = cache_.ForProject(request.project());
  absl::StatusOr<std::vector<BatchCodes>> codes = ReadCodes(request, encoded, *cache);
  if (!codes.ok()) {
    ++metrics_.requests_invalid;
    return codes.status();
  }
  absl::StatusOr<v1::IngestResponse> response =
      AnalyseAndStore(request, encoded, *std::move(codes), *cache, quota);
  metrics_.ingest.Observe(
      std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  if (!response.ok()) {
    ++metrics_.requests_unavailable;
    const std::string message = absl::StrCat("cannot store reports: ", response.status().message());
    if (!failing_.exchange(true)) spdlog::error("{}", message);
    return absl::UnavailableError(message);
  }
  RecordRefusals(*response, metrics_);
  LogInvalidReports(request.project(), *response);
  if (quota.refused() > 0 && (all_or_none || MadeNoProgress(*response))) {
    ++metrics_.requests_over_quota;
    return quota.Error();
  }
  if (all_or_none && CountOutcome(v1::IngestResult::OUTCOME_UNSPECIFIED, *response) > 0) {
    ++metrics_.requests_unavailable;
    return absl::UnavailableError("the daemon cannot take a report now; send it again later");
  }
  ++metrics_.requests_accepted;
  return response;
}

absl::StatusOr<v1::UploadResponse> Pipeline::Upload(const v1::UploadRequest& request) {
  TREEFALL_TRY(CheckProjectName(request.project()));
  const std::string project = request.project().empty() ? kDefaultProject : request.project();
  const auto in_progress = calls_.Enter();
  const absl::StatusOr<ProjectRules> rules = ProjectRules::Load(records_, project);
  absl::StatusOr<v1::UploadResponse> response =
      rules.ok() ? StoreUpload(project, rules->rules, request, options_.max_upload_bytes, store_,
                               cache_, text_cache_)
                 : rules.status();
  if (response.ok() || absl::IsInvalidArgument(response.status())) return response;
  return absl::UnavailableError(absl::StrCat("cannot store files: ", response.status().message()));
}

absl::Status Pipeline::Reanalyse(const std::string& project) {
  const auto in_progress = calls_.Enter();
  TREEFALL_ASSIGN(const ProjectRules rules, ProjectRules::Load(records_, project));
  return RegrouperFor(project).ReprocessPostponed(rules);
}

void Pipeline::ClearCaches() {
  cache_.Clear();
  text_cache_.Clear();
}

absl::StatusOr<v1::IngestResponse> Pipeline::AnalyseAndStore(v1::IngestRequest& request,
                                                             const EncodedBatches& encoded,
                                                             std::vector<BatchCodes> codes,
                                                             ProjectCache& cache,
                                                             QuotaCheck& quota) {
  std::optional<Semaphore::Permit> permit(std::in_place, semaphore_);
  TREEFALL_ASSIGN(RequestSources sources,
                  RequestSources::Collect(request, codes, options_.limits, store_));
  const SenderMasking masking(options_.secrets, options_.not_secrets);
  masking.MaskSources(request);
  WriteBatch write{request.project(), sources.NewSources()};
  const auto in_progress = calls_.Enter();
  TREEFALL_ASSIGN(const ProjectRules rules, ProjectRules::Load(records_, request.project()));
  ProjectLibrary library(request.project(), store_, text_cache_);
  for (const v1::Source* source : write.sources) library.AddPending(*source);
  for (const v1::Loss& loss : request.losses()) write.losses.push_back(&loss);

  v1::IngestResponse response;
  std::vector<AdmittedReport> admitted;  // One for each of `write.reports`.
  absl::Cleanup refund = [&] {
    for (const AdmittedReport& each : admitted) quota.OnFailure(each.permit);
  };
  const auto may_analyse = [&] {
    if (quota.MayAnalyse()) return true;
    response.add_results()->set_reason(kOverQuotaReason);
    return false;
  };
  for (int index = 0; index < request.batches_size(); ++index) {
    v1::Batch& batch = *request.mutable_batches(index);
    const CodesByNumber& numbered = codes[index].by_number();
    ShortenOrigin(*batch.mutable_origin());
    RecordBuilder builder(request.project(), rules, batch.origin(), codes[index], library, cache);
    const auto process = [&](v1::Report* report, std::span<const std::string_view> locals,
                             bool needs_masking) -> absl::Status {
      v1::IngestResult& result = *response.add_results();
      if (const absl::Status status =
              report != nullptr ? ValidateReport(*report, numbered, options_.limits)
                                : absl::InvalidArgumentError("it is no treefall.v1.Report");
          !status.ok()) {
        result.set_outcome(v1::IngestResult::OUTCOME_INVALID);
        result.set_reason(std::string(status.message()));
        return absl::OkStatus();
      }
      TREEFALL_ASSIGN(const bool lacks_source, sources.HasMissingSource(*report, numbered));
      if (lacks_source) {
        result.set_outcome(v1::IngestResult::OUTCOME_NEEDS_SOURCE);
        return absl::OkStatus();
      }
      absl::Status outage;
      // BuildPattern catches what the analysis throws. Anything else, such as a lack of memory,
      // leaves only this report with its sender.
      const absl::Status exception = CatchExceptions([&] {
        if (needs_masking) masking.Mask(batch.origin(), *report);
        outage = AddWithinQuota(*report, locals, builder, quota, result, write, admitted);
        return absl::OkStatus();
      });
      if (!exception.ok()) {
        write.reports.resize(admitted.size());
        result.set_reason(std::string(exception.message()));
        spdlog::error("project {}: cannot take a report: {}", request.project(), result.reason());
      }
      return outage;
    };
    // Parsed reports come from the daemon's own intake, which has masked them.
    for (v1::Report& report : *batch.mutable_reports()) {
      if (may_analyse()) TREEFALL_TRY(process(&report, {}, false));
    }
    const bool needs_masking = masking.AppliesTo(batch.origin());
    // With a limit of 0, no local that has a value stays encoded.
    ReportParser parser(needs_masking ? 0
                                      : options_.limits.max_local_bytes + kTruncationMarkerBytes);
    for (const EncodedBatches::Report& each : encoded.Of(index).reports) {
      if (!may_analyse()) continue;
      v1::Report* report = parser.Parse(each);
      TREEFALL_TRY(process(report, parser.locals(), needs_masking));
    }
  }
  // Free the codes and the permit before waiting for the commit.
  codes.clear();
  permit.reset();
  for (const std::string& hash : sources.wanted()) response.add_missing_sources(hash);
  if (write.reports.empty() && write.sources.empty() && write.losses.empty()) return response;

  TREEFALL_ASSIGN(const std::vector<IngestStore::Added> added, store_.Add(write));
  std::move(refund).Cancel();
  for (size_t i = 0; i < added.size(); ++i)
    RecordOutcome(write.reports[i], admitted[i], added[i], quota, metrics_);
  // A concurrent upload may have finished reprocessing before these reports were stored.
  for (const auto& [release, version] : library.versions()) {
    TREEFALL_ASSIGN(const int64_t latest, store_.UploadsVersion(request.project(), release));
    if (latest == version) continue;
    TREEFALL_TRY(RegrouperFor(request.project()).ReprocessRelease(rules.rules, release).status());
  }
  if (failing_.exchange(false)) spdlog::info("the store takes reports again");
  return response;
}

}  // namespace treefall
