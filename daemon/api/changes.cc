// The routes that answer as AdminService does.
#include <nlohmann/json.hpp>

#include "analysis/render/json/issue_json.h"
#include "daemon/api/api.h"
#include "storage/status_macros.h"

namespace treefall::api {
namespace {

constexpr size_t kLargestBody = size_t{64} << 10;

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

}  // namespace

absl::Status Change(Call& call) {
  if (call.request.body.size() > kLargestBody)
    return absl::ResourceExhaustedError("the body is over 64 KiB");
  TREEFALL_ASSIGN(const Body body, Parse(call.request.body));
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
