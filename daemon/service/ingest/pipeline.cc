#include "daemon/service/ingest/pipeline.h"
#include <spdlog/spdlog.h>
#include <cstring>
#include <span>
#include <string>
#include <vector>
#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "common/project_name.h"
#include "common/status_macros.h"
#include "daemon/service/ingest/record_builder.h"
#include "daemon/service/ingest/upload.h"

namespace treefall {
namespace {

// Which source texts one request brings, and which it lacks.
class RequestSources {
 public:
  // Asks the store, once, about the hashes of the request's texts and of its batches' `codes`. A
  // text that is not valid is logged and passed over. `request` and `store` must outlive the
  // result.
  static absl::StatusOr<RequestSources> Gather(const v1::IngestRequest& request,
                                               std::span<const BatchCodes> codes,
                                               const Limits& limits, IngestStore& store);

  // The texts that the request brings and the store lacks.
  std::vector<const v1::Source*> New() const;

  // Whether `report` names a text that is nowhere. Each such hash joins `wanted`, once.
  absl::StatusOr<bool> Lacks(const v1::Report& report, const CodesByNumber& codes);
  const std::vector<std::string>& wanted() const { return wanted_; }

 private:
  RequestSources(const std::string& project, IngestStore& store)
      : project_(project), store_(store) {}

  void Note(const std::string& hash);
  // Asks the store about those that were noted since the last time.
  absl::Status Ask();

  const std::string& project_;
  IngestStore& store_;
  absl::flat_hash_set<std::pair<uint64_t, uint64_t>> noted_;
  std::vector<std::string> unasked_;
  absl::flat_hash_map<std::string, const v1::Source*> new_;
  absl::flat_hash_map<std::string, bool> absent_;  // Whether each is in `wanted_`.
  std::vector<std::string> wanted_;
};

using HashVisitor = absl::FunctionRef<void(const std::string&)>;

void VisitHashes(const v1::Code& code, HashVisitor visit) {
  visit(code.source());
  for (const v1::Ancestor& ancestor : code.lineage()) {
    visit(ancestor.text());
    visit(ancestor.source_map());
  }
}

// Those of its raw frames too, if `codes` is not null.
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

void RequestSources::Note(const std::string& hash) {
  if (hash.size() != kSourceHashBytes) return;
  uint64_t halves[2];
  std::memcpy(halves, hash.data(), kSourceHashBytes);
  if (noted_.emplace(halves[0], halves[1]).second) unasked_.push_back(hash);
}

absl::Status RequestSources::Ask() {
  if (unasked_.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const auto missing, store_.MissingSources(project_, std::exchange(unasked_, {})));
  for (const std::string& hash : missing) absent_.emplace(hash, false);
  return absl::OkStatus();
}

absl::StatusOr<RequestSources> RequestSources::Gather(const v1::IngestRequest& request,
                                                      std::span<const BatchCodes> codes,
                                                      const Limits& limits, IngestStore& store) {
  RequestSources sources(request.project(), store);
  for (const v1::Source& source : request.sources()) sources.Note(source.hash());
  for (const BatchCodes& batch : codes) {
    for (const v1::Code* code : batch.naming_sources()) {
      VisitHashes(*code, [&](const std::string& hash) { sources.Note(hash); });
    }
  }
  TREEFALL_TRY(sources.Ask());
  absl::Status refusal;
  for (const v1::Source& source : request.sources()) {
    if (const absl::Status status = ValidateSource(source, limits); !status.ok()) {
      refusal = status;
    } else if (sources.absent_.erase(source.hash()) > 0) {
      sources.new_.emplace(source.hash(), &source);
    }
  }
  if (!refusal.ok()) {
    spdlog::warn("project {}: passed over a source: {}", request.project(),
                 std::string(refusal.message()));
  }
  return sources;
}

std::vector<const v1::Source*> RequestSources::New() const {
  std::vector<const v1::Source*> sources;
  sources.reserve(new_.size());
  for (const auto& [hash, source] : new_) sources.push_back(source);
  return sources;
}

absl::StatusOr<bool> RequestSources::Lacks(const v1::Report& report, const CodesByNumber& codes) {
  VisitHashes(report, nullptr, [this](const std::string& hash) { Note(hash); });
  TREEFALL_TRY(Ask());
  if (absent_.empty()) return false;
  bool lacks = false;
  const auto check = [&](const std::string& hash) {
    const auto found = absent_.find(hash);
    if (found == absent_.end()) return;
    lacks = true;
    if (!std::exchange(found->second, true)) wanted_.push_back(hash);
  };
  VisitHashes(report, &codes, check);
  return lacks;
}

// One line a request, however many there were.
void LogRefusals(const std::string& project, const v1::IngestResponse& response) {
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

uint64_t CountOf(v1::IngestResult::Outcome outcome, const v1::IngestResponse& response) {
  return std::ranges::count(response.results(), outcome, &v1::IngestResult::outcome);
}

void Count(const v1::IngestResponse& response, Metrics& metrics) {
  const auto with = [&](v1::IngestResult::Outcome outcome) { return CountOf(outcome, response); };
  metrics.stored += with(v1::IngestResult::OUTCOME_STORED);
  metrics.duplicate += with(v1::IngestResult::OUTCOME_DUPLICATE);
  metrics.invalid += with(v1::IngestResult::OUTCOME_INVALID);
  metrics.needs_source += with(v1::IngestResult::OUTCOME_NEEDS_SOURCE);
}

absl::StatusOr<std::vector<BatchCodes>> ReadCodes(v1::IngestRequest& request,
                                                  const EncodedBatches& more, ProjectCache& cache) {
  std::vector<BatchCodes> all;
  for (v1::Batch& batch : *request.mutable_batches()) {
    TREEFALL_ASSIGN(BatchCodes codes, BatchCodes::Read(batch, more.Of(all.size()), cache));
    all.push_back(std::move(codes));
  }
  return all;
}

}  // namespace

absl::StatusOr<v1::IngestResponse> Pipeline::Ingest(v1::IngestRequest& request, bool is_whole,
                                                    const EncodedBatches& more) {
  if (absl::Status named = CheckProjectName(request.project()); !named.ok()) {
    ++metrics_.requests_invalid;
    return named;
  }
  if (request.project().empty()) request.set_project(kDefaultProject);
  const auto start = std::chrono::steady_clock::now();
  uint64_t reports = 0;
  for (int i = 0; i < request.batches_size(); ++i) {
    reports += request.batches(i).reports_size() + more.Of(i).reports.size();
  }
  const absl::StatusOr<uint64_t> allowed =
      quotas_.Take(request.project(), reports, is_whole,
                   std::chrono::duration<double>(start.time_since_epoch()).count());
  if (!allowed.ok()) {
    ++metrics_.requests_over_quota;
    return allowed.status();
  }
  const std::shared_ptr<ProjectCache> cache = cache_.For(request.project());
  absl::StatusOr<std::vector<BatchCodes>> codes = ReadCodes(request, more, *cache);
  if (!codes.ok()) {
    quotas_.Refund(request.project(), *allowed);
    ++metrics_.requests_invalid;
    return codes.status();
  }
  absl::StatusOr<v1::IngestResponse> response =
      AnalyseAndStore(request, more, *std::move(codes), *cache, *allowed);
  quotas_.Refund(
      request.project(),
      *allowed - (response.ok() ? CountOf(v1::IngestResult::OUTCOME_STORED, *response) : 0));
  metrics_.ingest.Observe(
      std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  ++(response.ok() ? metrics_.requests_accepted : metrics_.requests_unavailable);
  if (response.ok()) {
    Count(*response, metrics_);
    LogRefusals(request.project(), *response);
    return response;
  }
  const std::string message = absl::StrCat("cannot store reports: ", response.status().message());
  if (!failing_.exchange(true)) spdlog::error("{}", message);
  return absl::UnavailableError(message);
}

absl::StatusOr<v1::UploadResponse> Pipeline::Upload(const v1::UploadRequest& request) {
  TREEFALL_TRY(CheckProjectName(request.project()));
  const std::string project = request.project().empty() ? kDefaultProject : request.project();
  absl::StatusOr<v1::UploadResponse> response =
      TakeUpload(project, request, options_.max_upload_bytes, store_, cache_, texts_);
  if (response.ok() || absl::IsInvalidArgument(response.status())) return response;
  return absl::UnavailableError(absl::StrCat("cannot store files: ", response.status().message()));
}

void Pipeline::ForgetAnalyses() {
  cache_.Clear();
  texts_.Clear();
}

absl::StatusOr<v1::IngestResponse> Pipeline::AnalyseAndStore(v1::IngestRequest& request,
                                                             const EncodedBatches& more,
                                                             std::vector<BatchCodes> codes,
                                                             ProjectCache& cache,
                                                             uint64_t most_reports) {
  std::optional<Semaphore::Permit> turn(std::in_place, semaphore_);
  TREEFALL_ASSIGN(RequestSources sources,
                  RequestSources::Gather(request, codes, options_.limits, store_));
  WriteBatch write{request.project(), sources.New()};
  ProjectLibrary library(request.project(), store_, texts_);
  for (const v1::Source* source : write.sources) library.Offer(*source);
  for (const v1::Loss& loss : request.losses()) write.losses.push_back(&loss);

  v1::IngestResponse response;
  std::vector<v1::IngestResult*> awaiting;  // One for each of `write.reports`.
  for (int index = 0; index < request.batches_size(); ++index) {
    v1::Batch& batch = *request.mutable_batches(index);
    const CodesByNumber& numbered = codes[index].by_number();
    RecordMaker maker(request.project(), batch.origin(), codes[index], library, cache);
    const auto take = [&](v1::Report* report,
                          std::span<const std::string_view> locals) -> absl::Status {
      v1::IngestResult& result = *response.add_results();
      if (std::cmp_greater(response.results_size(), most_reports)) {
        result.set_reason("the project is over its quota");
        return absl::OkStatus();
      }
      if (const absl::Status status =
              report != nullptr ? ValidateReport(*report, numbered, options_.limits)
                                : absl::InvalidArgumentError("it is no treefall.v1.Report");
          !status.ok()) {
        result.set_outcome(v1::IngestResult::OUTCOME_INVALID);
        result.set_reason(std::string(status.message()));
        return absl::OkStatus();
      }
      TREEFALL_ASSIGN(const bool lacks_source, sources.Lacks(*report, numbered));
      if (lacks_source) {
        result.set_outcome(v1::IngestResult::OUTCOME_NEEDS_SOURCE);
      } else {
        TREEFALL_ASSIGN(write.reports.emplace_back(), maker.Make(*report, locals));
        awaiting.push_back(&result);
      }
      return absl::OkStatus();
    };
    for (v1::Report& report : *batch.mutable_reports()) TREEFALL_TRY(take(&report, {}));
    ReportParser parser(options_.limits.max_local_bytes + kTruncationMarkerBytes);
    for (const EncodedBatches::Report& encoded : more.Of(index).reports) {
      v1::Report* report = parser.Parse(encoded);
      TREEFALL_TRY(take(report, parser.locals()));
    }
  }
  // Neither need wait for the commit.
  codes.clear();
  turn.reset();
  for (const std::string& hash : sources.wanted()) response.add_missing_sources(hash);
  if (write.reports.empty() && write.sources.empty() && write.losses.empty()) return response;

  TREEFALL_ASSIGN(const std::vector<IngestStore::Added> added, store_.Add(write));
  // An upload that came meanwhile may have finished mending before these reports were there.
  for (const auto& [release, version] : library.versions()) {
    TREEFALL_ASSIGN(const int64_t latest, store_.UploadsVersion(request.project(), release));
    if (latest == version) continue;
    TREEFALL_TRY(MendRelease(request.project(), release, store_, cache_, texts_).status());
  }
  if (failing_.exchange(false)) spdlog::info("the store takes reports again");
  for (size_t i = 0; i < added.size(); ++i) {
    awaiting[i]->set_outcome(added[i] == IngestStore::Added::kStored
                                 ? v1::IngestResult::OUTCOME_STORED
                                 : v1::IngestResult::OUTCOME_DUPLICATE);
  }
  return response;
}

}  // namespace treefall
