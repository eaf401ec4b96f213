// The routes that take a body: triage, which answers as AdminService does, and signing in.
#include <nlohmann/json.hpp>

#include "absl/strings/ascii.h"
#include "analysis/render/json/issue_json.h"
#include "common/status_macros.h"
#include "daemon/transport/api/api.h"
#include "daemon/transport/http/sessions.h"

namespace treefall::api {
namespace {

struct Body {
  std::string project;
  std::vector<std::string> ids;
  std::string in_release;
};

absl::StatusOr<Body> Parse(const std::string& text) try {
  const nlohmann::json body = nlohmann::json::parse(text);
  return Body{body.value("project", ""), body.at("ids").get<std::vector<std::string>>(),
              body.value("in_release", "")};
} catch (const nlohmann::json::exception&) {
  return absl::InvalidArgumentError(
      R"(the body must be JSON such as {"ids": ["3f9a"]}, with any project and in_release as text)");
}

template <typename Request>
Request RequestOf(const Body& body) {
  Request request;
  request.set_project(body.project);
  for (const std::string& id : body.ids) request.add_ids(id);
  return request;
}

void WriteIssues(const auto& issues, JsonWriter& json) {
  json.BeginObject().Key("issues").BeginArray();
  for (const v1::Issue& issue : issues) json.Literal(FormatJson(issue));
  json.EndArray().EndObject();
}

absl::StatusOr<std::string> ParseToken(const std::string& text) try {
  return std::string(
      absl::StripAsciiWhitespace(nlohmann::json::parse(text).at("token").get<std::string>()));
} catch (const nlohmann::json::exception&) {
  return absl::InvalidArgumentError(R"(the body must be JSON such as {"token": "tfr_..."})");
}

absl::Status SetSession(Call& call, const std::string& secret) {
  const bool is_secure = call.site.has_tls || call.request.Header("origin").starts_with("https://");
  call.set_cookie = SessionCookie(call.request, secret, is_secure);
  call.json.BeginObject().EndObject();
  return absl::OkStatus();
}

}  // namespace

absl::Status SignIn(Call& call) {
  TREEFALL_ASSIGN(const std::string secret, ParseToken(call.request.body));
  TREEFALL_ASSIGN(const Grant grant, call.services.access.Identify(secret));
  TREEFALL_TRY(grant.Check(Need::kRead));
  return SetSession(call, secret);
}

absl::Status SignOut(Call& call) { return SetSession(call, ""); }

absl::Status Change(Call& call) {
  TREEFALL_ASSIGN(Body body, Parse(call.request.body));
  TREEFALL_TRY(call.grant.Confine(body.project));
  const Triage& triage = call.services.triage;
  if (call.id == "merge") {
    TREEFALL_ASSIGN(const auto response, triage.Merge(RequestOf<v1::MergeRequest>(body)));
    WriteIssues(std::vector{response.issue()}, call.json);
  } else if (call.id == "unmerge") {
    TREEFALL_ASSIGN(const auto response, triage.Unmerge(RequestOf<v1::UnmergeRequest>(body)));
    WriteIssues(response.issues(), call.json);
  } else {
    auto request = RequestOf<v1::SetStatusRequest>(body);
    request.set_in_release(body.in_release);
    request.set_status(call.id == "resolve"  ? v1::Issue::STATUS_RESOLVED
                       : call.id == "ignore" ? v1::Issue::STATUS_IGNORED
                                             : v1::Issue::STATUS_OPEN);
    TREEFALL_ASSIGN(const auto response, triage.SetStatus(request));
    WriteIssues(response.issues(), call.json);
  }
  return absl::OkStatus();
}

}  // namespace treefall::api
