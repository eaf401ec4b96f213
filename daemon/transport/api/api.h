// The JSON API under /api/v1. docs/reference/api.md describes it.
#pragma once

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "analysis/json/writer.h"
#include "daemon/service/services.h"
#include "daemon/transport/http/messages.h"

namespace treefall::api {

// How clients reach the daemon.
struct Site {
  std::string grpc_address;
  std::string public_url;  // Empty if none was given.
  std::vector<std::string> host_names;
  bool has_tls = false;
  // The method and path of each route outside the API, with * for an id or a name.
  std::vector<std::pair<std::string, std::string>> other_routes;
};

// `route` is the path after "/api/v1/".
HttpResponse Handle(const std::string& route, const HttpRequest& request, const Services& services,
                    const Site& site);

// The JSON error response for `status`.
HttpResponse ErrorOf(const absl::Status& status);

// The input and output of a route's handler, which writes one JSON value to `json`.
struct Call {
  const HttpRequest& request;
  const Services& services;
  const Site& site;
  // The part of the path that matched the route's *, or else the last part of the path.
  std::string id;
  Grant grant;
  // The parameters, confined to the token's project.
  std::string project;
  std::string query;
  JsonWriter json;
  std::string set_cookie;

  bool HasFlag(const std::string& name) const;
  absl::StatusOr<uint32_t> Number(const std::string& name, uint32_t fallback) const;
};

// lists.cc
absl::Status ListIssues(Call& call);
absl::Status ListReports(Call& call);
absl::Status GetIssue(Call& call);
absl::Status GetReport(Call& call);
absl::Status GetTraceback(Call& call);
absl::Status GetTree(Call& call);
absl::Status GetStats(Call& call);
// insights.cc
absl::Status GetStatus(Call& call);
absl::Status GetOverview(Call& call);
absl::Status GetFleet(Call& call);
absl::Status GetTags(Call& call);
// alerts.cc
absl::Status ListAlerts(Call& call);
// report_view.cc
absl::Status GetReportView(Call& call);
// changes.cc
absl::Status Change(Call& call);
absl::Status SplitIssue(Call& call);
absl::Status PreviewSplit(Call& call);
absl::Status ListLibraries(Call& call);
absl::Status ChangeLibraries(Call& call);
absl::Status SignIn(Call& call);
absl::Status SignOut(Call& call);

}  // namespace treefall::api
