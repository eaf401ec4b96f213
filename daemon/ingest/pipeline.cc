#include "daemon/ingest/pipeline.h"

#include <spdlog/spdlog.h>

#include <chrono>

#include "absl/strings/str_cat.h"
#include "analysis/grouping/issue_key.h"
#include "daemon/ingest/request_sources.h"
#include "daemon/ingest/shorten.h"
#include "daemon/ingest/stack_analyser.h"
#include "daemon/project_name.h"
#include "storage/report_body.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

int64_t NowUnixNanos() {
  const auto now = std::chrono::system_clock::now().time_since_epoch();
  return std::chrono::duration_cast<std::chrono::nanoseconds>(now).count();
}

// Makes the records of one batch's reports.
class RecordMaker {
 public:
  RecordMaker(const std::string& project, const v1::Origin& origin, StackAnalyser analyser)
      : project_(project), origin_(RecordOf(origin)), analyser_(std::move(analyser)) {}

  absl::StatusOr<ReportRecord> Make(v1::Report& report) {
    ReportRecord record{
        .id = report.id(),
        .time_unix_nanos = report.time_unix_nanos() != 0 ? report.time_unix_nanos() : now_,
        .received_unix_nanos = now_};
    record.origin = report.has_origin() ? RecordOf(report.origin()) : origin_;

    stacks_.clear();
    statement_keys_.clear();
    for (const v1::Stack& stack : report.stacks()) {
      TREEFALL_ASSIGN(std::shared_ptr<const AnalysedStack> analysed, analyser_.Analyse(stack));
      statement_keys_.push_back(analysed->statement_key);
      record.stacks.emplace_back(analysed, &analysed->record);
      stacks_.push_back(analysed.get());
    }

    const std::vector<Membership> issues = IssuesOf(project_, report, statement_keys_);
    for (const auto& [issue, index, stack] : issues) {
      const v1::Exception& leaf = report.exceptions(static_cast<int>(index));
      record.issues.push_back({issue, kKeyVersion, Shorten(leaf.type()), Shorten(leaf.message()),
                               stack ? stacks_[*stack]->site : nullptr});
    }
    record.type = record.issues.front().type;
    record.message = record.issues.front().message;
    record.body = PackBody(report, issues.front().leaf, record);
    return record;
  }

 private:
  static std::shared_ptr<const SharedRecord> RecordOf(const v1::Origin& origin) {
    return std::make_shared<const SharedRecord>(origin.SerializeAsString());
  }

  const std::string& project_;
  const std::shared_ptr<const SharedRecord> origin_;
  StackAnalyser analyser_;
  const int64_t now_ = NowUnixNanos();
  // Of the report at hand, kept to save allocations.
  std::vector<const AnalysedStack*> stacks_;
  std::vector<uint64_t> statement_keys_;
};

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

}  // namespace

absl::StatusOr<v1::IngestResponse> Pipeline::Ingest(v1::IngestRequest& request) {
  TREEFALL_TRY(CheckProjectName(request.project()));
  if (request.project().empty()) request.set_project(kDefaultProject);
  absl::StatusOr<v1::IngestResponse> response = AnalyseAndStore(request);
  if (response.ok()) {
    LogRefusals(request.project(), *response);
    return response;
  }
  const std::string message = absl::StrCat("cannot store reports: ", response.status().message());
  if (!failing_.exchange(true)) spdlog::error("{}", message);
  return absl::UnavailableError(message);
}

absl::StatusOr<v1::IngestResponse> Pipeline::AnalyseAndStore(v1::IngestRequest& request) {
  const std::shared_ptr<ProjectCache> cache = cache_.For(request.project());
  TREEFALL_ASSIGN(RequestSources sources, RequestSources::Gather(request, limits_, store_, *cache));
  WriteBatch write{request.project(), sources.New()};
  for (const v1::Loss& loss : request.losses()) write.losses.push_back(&loss);

  v1::IngestResponse response;
  std::vector<v1::IngestResult*> awaiting;  // One for each of `write.reports`.
  for (v1::Batch& batch : *request.mutable_batches()) {
    const CodesByNumber codes = IndexCodes(batch);
    RecordMaker maker(request.project(), batch.origin(), StackAnalyser(codes, sources, *cache));
    for (v1::Report& report : *batch.mutable_reports()) {
      v1::IngestResult& result = *response.add_results();
      if (const absl::Status status = ValidateReport(report, codes, limits_); !status.ok()) {
        result.set_outcome(v1::IngestResult::OUTCOME_INVALID);
        result.set_reason(std::string(status.message()));
      } else if (sources.Lacks(report, codes)) {
        result.set_outcome(v1::IngestResult::OUTCOME_NEEDS_SOURCE);
      } else {
        TREEFALL_ASSIGN(write.reports.emplace_back(), maker.Make(report));
        awaiting.push_back(&result);
      }
    }
  }
  for (const std::string& hash : sources.wanted()) response.add_missing_sources(hash);
  if (write.reports.empty() && write.sources.empty() && write.losses.empty()) return response;

  TREEFALL_ASSIGN(const std::vector<Store::Added> added, store_.Add(write));
  if (failing_.exchange(false)) spdlog::info("the store takes reports again");
  for (size_t i = 0; i < added.size(); ++i) {
    awaiting[i]->set_outcome(added[i] == Store::Added::kStored
                                 ? v1::IngestResult::OUTCOME_STORED
                                 : v1::IngestResult::OUTCOME_DUPLICATE);
  }
  return response;
}

}  // namespace treefall
