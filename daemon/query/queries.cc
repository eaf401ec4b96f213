#include "daemon/query/queries.h"

#include "absl/container/flat_hash_set.h"
#include "analysis/graph/raw_frames.h"
#include "analysis/render/python_format.h"
#include "daemon/project_name.h"
#include "daemon/query/resolve_id.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

constexpr uint32_t kLargestPage = 1000;

template <typename Request>
PageQuery PageOf(const Request& request) {
  const uint32_t size = request.page_size();
  return {request.project(), size == 0 || size > kLargestPage ? kLargestPage : size,
          request.page()};
}

}  // namespace

absl::StatusOr<v1::ListIssuesResponse> Queries::ListIssues(
    const v1::ListIssuesRequest& request) const {
  TREEFALL_TRY(CheckProjectName(request.project()));
  return store_.ListIssues(PageOf(request));
}

absl::StatusOr<v1::ListReportsResponse> Queries::ListReports(
    const v1::ListReportsRequest& request) const {
  TREEFALL_TRY(CheckProjectName(request.project()));
  return store_.ListReports(PageOf(request));
}

absl::StatusOr<v1::GetReportResponse> Queries::GetReport(
    const v1::GetReportRequest& request) const {
  v1::GetReportResponse response;
  TREEFALL_ASSIGN(*response.mutable_report(), WholeReport(request.project(), request.id()));
  return response;
}

absl::StatusOr<v1::FormatTracebackResponse> Queries::FormatTraceback(
    const v1::FormatTracebackRequest& request) const {
  TREEFALL_ASSIGN(const v1::Report report, WholeReport(request.project(), request.id()));
  v1::FormatTracebackResponse response;
  response.set_text(FormatPython(report, {.carets = !request.no_carets()}));
  return response;
}

absl::StatusOr<v1::Report> Queries::WholeReport(const std::string& project,
                                                const std::string& id) const {
  TREEFALL_TRY(CheckProjectName(project));
  TREEFALL_ASSIGN(const IdMatch match, ResolveId(store_, project, id));
  TREEFALL_ASSIGN(StoredReport stored, store_.GetReport(match));

  absl::flat_hash_set<std::string> seen;
  std::vector<std::string> hashes;
  for (v1::Stack& stack : *stored.report.mutable_stacks()) {
    for (v1::Frame& frame : *stack.mutable_frames()) {
      if (frame.code() != 0) NameFrame(stored.codes.at(frame.code()), frame);
      if (!frame.source().empty() && seen.insert(frame.source()).second) {
        hashes.push_back(frame.source());
      }
    }
  }
  TREEFALL_ASSIGN(std::vector<v1::Source> sources, store_.GetSources(match.project, hashes));
  for (v1::Source& source : sources) *stored.report.add_sources() = std::move(source);
  return std::move(stored.report);
}

}  // namespace treefall
