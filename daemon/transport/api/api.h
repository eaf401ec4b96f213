// /api/v1, as docs/reference/api.md has it.
#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "analysis/json/writer.h"
#include "daemon/transport/routes.h"

namespace treefall::api {

// `route` is the path after "/api/v1/".
HttpResponse Answer(const std::string& route, const HttpRequest& request, const Services& services,
                    const Site& site);

HttpResponse ErrorOf(const absl::Status& status);

// What a route is given. It writes one JSON value.
struct Call {
  const HttpRequest& request;
  const Services& services;
  const Site& site;
  // What stands for the * in its route.
  std::string id;
  Grant grant;
  // The parameters, confined to the token's project.
  std::string project;
  std::string query;
  JsonWriter json;
  std::string set_cookie;

  bool Has(const std::string& name) const;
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
// report_view.cc
absl::Status GetReportView(Call& call);
// changes.cc
absl::Status Change(Call& call);
absl::Status SignIn(Call& call);
absl::Status SignOut(Call& call);

}  // namespace treefall::api
