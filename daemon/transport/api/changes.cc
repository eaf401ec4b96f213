// The routes that take a body: triage, which mirrors AdminService, and signing in and out.
#include <re2/re2.h>

#include <algorithm>

#include "absl/strings/ascii.h"
#include "analysis/json/reader.h"
#include "analysis/render/json/issue_json.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"
#include "daemon/transport/api/api.h"
#include "daemon/transport/http/auth.h"

namespace treefall::api {
namespace {

struct Body {
  std::string project;
  std::vector<std::string> ids;
  std::string in_release;
};

// Returns null for anything but standard JSON. Json::Parse alone would also accept invalid UTF-8,
// NaN, Infinity and lone surrogates.
Json ParseStrictly(const std::string& text) {
  // No N or I outside strings, and inside them only paired surrogate escapes.
  static const RE2 standard(
      R"re((?:[^"NI]|"(?:[^"\\]|\\[^u]|\\u(?i:[^d]|d[0-7]|d[89ab]..\\ud[c-f]))*")*)re",
      RE2::Latin1);
  if (ToValidUtf8(text) != text || !RE2::FullMatch(text, standard)) return {};
  return Json::Parse(text).value_or(Json());
}

// Returns the last member of that name, or nullptr. Unlike operator[], it tells absent from null.
const Json* Member(const Json& object, std::string_view name) {
  const Json* found = nullptr;
  for (const Json& member : object.items()) {
    if (member.name() == name) found = &member;
  }
  return found;
}

bool IsString(const Json& json) { return json.kind() == Json::Kind::kString; }

absl::StatusOr<Body> ParseBody(const std::string& text) {
  const Json json = ParseStrictly(text);
  const Json* ids = Member(json, "ids");
  const Json* project = Member(json, "project");
  const Json* in_release = Member(json, "in_release");
  if (ids == nullptr || ids->kind() != Json::Kind::kList ||
      !std::ranges::all_of(ids->items(), IsString) || (project && !IsString(*project)) ||
      (in_release && !IsString(*in_release))) {
    return absl::InvalidArgumentError(
        R"(the body must be JSON such as {"ids": ["3f9a"]}, with any project and in_release as text)");
  }
  Body body{project ? project->text() : "", {}, in_release ? in_release->text() : ""};
  for (const Json& id : ids->items()) body.ids.push_back(id.text());
  return body;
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

absl::StatusOr<std::string> ParseToken(const std::string& text) {
  const Json json = ParseStrictly(text);
  const Json* token = Member(json, "token");
  if (token != nullptr && IsString(*token)) {
    return std::string(absl::StripAsciiWhitespace(token->text()));
  }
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
  TREEFALL_TRY(grant.Check(Permission::kRead));
  return SetSession(call, secret);
}

absl::Status SignOut(Call& call) { return SetSession(call, ""); }

absl::Status Change(Call& call) {
  TREEFALL_ASSIGN(Body body, ParseBody(call.request.body));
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
