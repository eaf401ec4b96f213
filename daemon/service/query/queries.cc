#include "daemon/service/query/queries.h"

#include <chrono>

#include "analysis/graph/frames.h"
#include "analysis/render/python/python_format.h"
#include "analysis/tree/joint_tree.h"
#include "analysis/tree/leaf_report.h"
#include "common/clock.h"
#include "common/status_macros.h"
#include "daemon/service/query/resolve_id.h"
#include "daemon/service/query/selections.h"
#include "daemon/service/query/stats.h"
#include "daemon/service/query/whole_report.h"

namespace treefall {
namespace {

constexpr uint32_t kLargestPage = 1000;
// A tail asks the store, rather than being told by ingest, so it also sees what other daemons take.
constexpr std::chrono::milliseconds kTailPause(100);

template <typename Request>
Paging PagingOf(const Request& request) {
  const uint32_t size = request.page_size();
  return {size == 0 || size > kLargestPage ? kLargestPage : size, request.page(),
          request.reverse()};
}

}  // namespace

absl::StatusOr<v1::ListIssuesResponse> Queries::ListIssues(
    const v1::ListIssuesRequest& request) const {
  if (!v1::ListIssuesRequest::Order_IsValid(request.order())) {
    return absl::InvalidArgumentError("`order` is none that this daemon knows");
  }
  const int64_t now = NowUnixNanos();
  TREEFALL_ASSIGN(Selection selection, Select(store_, request.project(), request.query(), now));
  PreferUnresolved(selection.filter);
  return store_.ListIssues(selection, request.order(), PagingOf(request), now);
}

absl::StatusOr<v1::GetIssueResponse> Queries::GetIssue(const v1::GetIssueRequest& request) const {
  TREEFALL_ASSIGN(const IdMatch match, ResolveId(store_, request.project(), request.id()));
  return store_.GetIssue(match, NowUnixNanos());
}

absl::StatusOr<v1::ListReportsResponse> Queries::ListReports(
    const v1::ListReportsRequest& request) const {
  TREEFALL_ASSIGN(const Selection selection,
                  Select(store_, request.project(), request.query(), NowUnixNanos()));
  return store_.ListReports(selection, PagingOf(request));
}

absl::StatusOr<v1::GetReportResponse> Queries::GetReport(
    const v1::GetReportRequest& request) const {
  TREEFALL_ASSIGN(const IdMatch match, ResolveId(store_, request.project(), request.id()));
  v1::GetReportResponse response;
  TREEFALL_ASSIGN(*response.mutable_report(), WholeReport(match, store_, sources_, texts_));
  if (match.kind == IdMatch::Kind::kIssue) response.set_issue(match.id);
  return response;
}

absl::StatusOr<v1::FormatTracebackResponse> Queries::FormatTraceback(
    const v1::FormatTracebackRequest& request) const {
  TREEFALL_ASSIGN(const IdMatch match, ResolveId(store_, request.project(), request.id()));
  TREEFALL_ASSIGN(v1::Report report, WholeReport(match, store_, sources_, texts_));
  if (request.generated()) UseGeneratedLocations(report);
  if (request.leaf() != 0) {
    TREEFALL_ASSIGN(report, LeafReport(report, request.leaf()));
  }
  v1::FormatTracebackResponse response;
  response.set_text(FormatPython(report, {.carets = !request.no_carets()}));
  return response;
}

absl::StatusOr<v1::GetTreeResponse> Queries::GetTree(const v1::GetTreeRequest& request) const {
  TREEFALL_ASSIGN(const auto matches, ResolveIds(store_, request.project(), request.ids()));
  JointTree tree;
  TREEFALL_TRY(store_.VisitReports(matches, [&](const v1::Report& report, uint64_t weight) {
    if (!HasInlined(report)) return tree.Add(report, weight);
    v1::Report counted = report;
    CountWithInlined(counted);
    tree.Add(counted, weight);
  }));
  v1::GetTreeResponse response;
  *response.mutable_tree() = tree.Finish();
  return response;
}

absl::StatusOr<v1::GetStatsResponse> Queries::GetStats(const v1::GetStatsRequest& request) const {
  TREEFALL_ASSIGN(const Selection selection,
                  Select(store_, request.project(), request.query(), NowUnixNanos()));
  return CountBy(store_, selection, request.by(), request.limit());
}

absl::Status Queries::Tail(const v1::TailRequest& request,
                           absl::FunctionRef<bool(const v1::TailResponse&)> send,
                           absl::FunctionRef<bool()> is_over) const {
  TREEFALL_ASSIGN(const Selection selection,
                  Select(store_, request.project(), request.query(), NowUnixNanos()));
  std::string cursor = request.cursor();
  uint64_t changes = 0;
  for (bool is_first = true; !is_over(); is_first = false) {
    TREEFALL_ASSIGN(
        const v1::TailResponse response,
        store_.ReportsAfter(selection, cursor, std::min(request.recent(), kLargestPage)));
    if (!is_first && response.cursor() == cursor) {
      changes = store_.AwaitChange(changes, kTailPause);
    } else if (!send(response)) {
      break;
    }
    cursor = response.cursor();
  }
  return absl::OkStatus();
}

}  // namespace treefall
