// The routes that mirror QueryService, with the same JSON as the CLI prints.
#include "absl/strings/escaping.h"
#include "analysis/graph/frames.h"
#include "analysis/render/json/issue_json.h"
#include "analysis/render/json/json_format.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/transport/api/api.h"

namespace treefall::api {
namespace {

constexpr uint32_t kPageSize = 50;

template <typename Request>
absl::StatusOr<Request> ListRequest(const Call& call) {
  Request request;
  request.set_project(call.project);
  request.set_query(call.query);
  request.set_reverse(call.HasFlag("reverse"));
  TREEFALL_ASSIGN(const uint32_t limit, call.Number("limit", kPageSize));
  request.set_page_size(limit);
  if (!absl::WebSafeBase64Unescape(call.request.Parameter("page"), request.mutable_page())) {
    return absl::InvalidArgumentError("page is none that this daemon gave; leave it out");
  }
  return request;
}

template <typename Request>
Request IdRequest(const Call& call) {
  Request request;
  request.set_project(call.project);
  request.set_id(call.id);
  return request;
}

}  // namespace

absl::Status ListIssues(Call& call) {
  using Request = v1::ListIssuesRequest;
  TREEFALL_ASSIGN(Request request, ListRequest<Request>(call));
  if (const std::string sort = call.request.Parameter("sort"); sort == "first-seen") {
    request.set_order(Request::ORDER_FIRST_SEEN);
  } else if (sort == "reports") {
    request.set_order(Request::ORDER_REPORTS);
  } else if (!sort.empty() && sort != "last-seen") {
    return absl::InvalidArgumentError("sort is " + Quote(sort) +
                                      "; give last-seen, first-seen or reports");
  }
  TREEFALL_ASSIGN(const auto response, call.services.queries.ListIssues(request));
  TREEFALL_ASSIGN(const std::vector<HostSummary> spreads,
                  call.services.insights.GetHosts(response));
  JsonWriter& json = call.json.BeginObject().Key("issues").BeginArray();
  for (int i = 0; i < response.issues_size(); ++i) {
    WriteIssue(response.issues(i), json.BeginObject());
    json.Key("host_count").Number(spreads[i].hosts).Key("top_hosts").BeginArray();
    for (const std::string& host : spreads[i].top_hosts) json.Text(host);
    json.EndArray().EndObject();
  }
  json.EndArray().Key("next_page").TextOrNull(absl::WebSafeBase64Escape(response.next_page()));
  json.Key("dropped_reports").Number(response.dropped_reports()).EndObject();
  return absl::OkStatus();
}

absl::Status ListReports(Call& call) {
  TREEFALL_ASSIGN(const auto request, ListRequest<v1::ListReportsRequest>(call));
  TREEFALL_ASSIGN(const auto response, call.services.queries.ListReports(request));
  JsonWriter& json = call.json.BeginObject().Key("reports").BeginArray();
  for (const v1::ReportSummary& report : response.reports()) json.Literal(FormatJson(report));
  json.EndArray().Key("next_page").TextOrNull(absl::WebSafeBase64Escape(response.next_page()));
  json.EndObject();
  return absl::OkStatus();
}

absl::Status GetIssue(Call& call) {
  TREEFALL_ASSIGN(const auto response,
                  call.services.queries.GetIssue(IdRequest<v1::GetIssueRequest>(call)));
  call.json.Literal(FormatJson(response));
  return absl::OkStatus();
}

absl::Status GetReport(Call& call) {
  auto request = IdRequest<v1::GetReportRequest>(call);
  request.set_reads_line_offsets(true);
  TREEFALL_ASSIGN(auto response, call.services.queries.GetReport(request));
  if (call.HasFlag("generated")) UseGeneratedLocations(*response.mutable_report());
  call.json.Literal(FormatJson(response.report(), MaxRenderedBytes(response.report())));
  return absl::OkStatus();
}

absl::Status GetTraceback(Call& call) {
  auto request = IdRequest<v1::FormatTracebackRequest>(call);
  TREEFALL_ASSIGN(const uint32_t leaf, call.Number("leaf", 0));
  request.set_leaf(leaf);
  request.set_generated(call.HasFlag("generated"));
  TREEFALL_ASSIGN(const auto response, call.services.queries.FormatTraceback(request));
  call.json.BeginObject().Key("text").Text(response.text()).EndObject();
  return absl::OkStatus();
}

absl::Status GetTree(Call& call) {
  v1::GetTreeRequest request;
  request.set_project(call.project);
  for (const auto& [name, value] : call.request.parameters) {
    if (name == "id") request.add_ids(value);
  }
  TREEFALL_ASSIGN(const auto response, call.services.queries.GetTree(request));
  call.json.BeginObject().Key("reports").Number(response.tree().reports());
  WriteNodes(response.tree(), call.json.Key("nodes"));
  call.json.EndObject();
  return absl::OkStatus();
}

absl::Status GetStats(Call& call) {
  v1::GetStatsRequest request;
  request.set_project(call.project);
  request.set_query(call.query);
  request.set_by(call.request.Parameter("by"));
  TREEFALL_ASSIGN(const uint32_t limit, call.Number("limit", kPageSize));
  request.set_limit(limit);
  TREEFALL_ASSIGN(const auto response, call.services.queries.GetStats(request));
  JsonWriter& json = call.json.BeginObject().Key("counts").BeginArray();
  for (const v1::Count& count : response.counts()) json.Literal(FormatJson(count));
  json.EndArray().Key("reports").Number(response.reports()).Key("more").Bool(response.more());
  json.EndObject();
  return absl::OkStatus();
}

}  // namespace treefall::api
