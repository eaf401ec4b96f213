// The routes behind the dashboard's status, overview, fleet and tag views.
#include <algorithm>

#include "analysis/render/common/report_fields.h"
#include "analysis/render/json/issue_json.h"
#include "common/clock.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/transport/api/api.h"

namespace treefall::api {
namespace {

constexpr size_t kMaxTags = 30;
constexpr size_t kMaxTagValues = 10;

void WriteTopIssues(const Overview::TopIssues& top, JsonWriter& json) {
  json.BeginObject().Key("count").Number(top.count).Key("issues").BeginArray();
  for (const v1::Issue& issue : top.first) json.Literal(FormatJson(issue));
  json.EndArray().EndObject();
}

void WriteNumbers(const auto& numbers, JsonWriter& json) {
  json.BeginArray();
  for (const uint64_t number : numbers) json.Number(number);
  json.EndArray();
}

void WriteCounts(const std::vector<std::pair<std::string, uint64_t>>& counts, JsonWriter& json) {
  json.BeginArray();
  for (const auto& [value, reports] : counts) {
    json.BeginObject().Key("value").TextOrNull(value).Key("reports").Number(reports).EndObject();
  }
  json.EndArray();
}

}  // namespace

absl::Status GetStatus(Call& call) {
  TREEFALL_ASSIGN(const auto projects, call.services.insights.ListProjects());
  JsonWriter& json = call.json.BeginObject().Key("version").Text(TREEFALL_VERSION);
  json.Key("grpc").Text(call.site.grpc_address).Key("time").Text(FormatTimestamp(NowUnixNanos()));
  json.Key("tls").Bool(call.site.has_tls).Key("token");
  if (const Grant& grant = call.grant; grant.hash.empty()) {
    json.Null();
  } else {
    json.BeginObject()
        .Key("role")
        .Text(RoleName(grant.role))
        .Key("project")
        .TextOrNull(grant.project);
    json.Key("name").TextOrNull(grant.name).EndObject();
  }
  uint64_t arrivals = 0;
  json.Key("projects").BeginArray();
  for (const ProjectSummary& project : projects) {
    if (!call.grant.Covers(project.name)) continue;
    arrivals += project.reports;
    json.BeginObject().Key("name").Text(project.name).Key("reports").Number(project.reports);
    WriteCounts(project.dropped, json.Key("dropped"));
    json.EndObject();
  }
  json.EndArray().Key("arrivals").Text(std::to_string(arrivals)).EndObject();
  return absl::OkStatus();
}

absl::Status GetOverview(Call& call) {
  const std::string by = call.request.Parameter("by");
  if (!by.empty() && by != "release" && by != "environment") {
    return absl::InvalidArgumentError("by is " + Quote(by) + "; give release or environment");
  }
  TREEFALL_ASSIGN(const Overview overview, call.services.insights.GetOverview(
                                               call.project, call.query, by == "environment"));
  JsonWriter& json = call.json.BeginObject();
  WriteActivity(overview.activity, json.Key("activity"));
  json.Key("series").BeginArray();
  for (const Overview::Series& series : overview.series) {
    json.BeginObject().Key("value").TextOrNull(series.is_rest ? "" : series.value);
    WriteNumbers(series.activity.reports(), json.Key("rest").Bool(series.is_rest).Key("reports"));
    json.EndObject();
  }
  json.EndArray().Key("issues").Number(overview.issues);
  WriteTopIssues(overview.new_issues, json.Key("new"));
  WriteTopIssues(overview.regressed, json.Key("regressed"));
  WriteTopIssues(overview.rising, json.Key("rising"));
  json.EndObject();
  return absl::OkStatus();
}

absl::Status GetFleet(Call& call) {
  TREEFALL_ASSIGN(const Fleet fleet, call.services.insights.GetFleet(call.project, call.query));
  JsonWriter& json = call.json.BeginObject().Key("releases").BeginArray();
  for (const Fleet::Release& release : fleet.releases) {
    json.BeginObject().Key("name").TextOrNull(release.name).Key("reports").Number(release.reports);
    json.Key("hosts")
        .Number(release.hosts)
        .Key("first_seen")
        .Text(FormatTimestamp(release.first_seen));
    WriteTopIssues(release.brought, json.Key("brought"));
    WriteTopIssues(release.ended, json.Key("ended"));
    json.EndObject();
  }
  json.EndArray().Key("hosts").BeginArray();
  for (const Fleet::Host& host : fleet.hosts) {
    json.BeginObject().Key("name").TextOrNull(host.name).Key("reports").Number(host.reports);
    json.Key("last_seen").Text(FormatTimestamp(host.last_seen));
    WriteNumbers(host.by_release, json.Key("by_release"));
    WriteNumbers(host.seconds_by_release, json.Key("seconds_by_release"));
    json.EndObject();
  }
  json.EndArray().Key("more_releases").Number(fleet.more_releases);
  json.Key("more_hosts").Number(fleet.more_hosts).EndObject();
  return absl::OkStatus();
}

absl::Status GetTags(Call& call) {
  TREEFALL_ASSIGN(const Insights::Tags tags, call.services.insights.GetTags(call.project, call.id));
  JsonWriter& json = call.json.BeginObject().Key("tags").BeginArray();
  size_t written = 0;
  for (const auto& [name, values] : tags) {
    if (++written > kMaxTags) break;
    std::vector<std::pair<std::string, uint64_t>> counts(values.begin(), values.end());
    std::ranges::sort(counts, {}, [](const auto& each) {
      return std::pair(~each.second, std::string_view(each.first));
    });
    counts.resize(std::min(counts.size(), kMaxTagValues));
    WriteCounts(counts, json.BeginObject().Key("name").Text(name).Key("counts"));
    json.EndObject();
  }
  json.EndArray().EndObject();
  return absl::OkStatus();
}

}  // namespace treefall::api
