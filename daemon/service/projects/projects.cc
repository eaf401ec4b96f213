#include "daemon/service/projects/projects.h"

#include <spdlog/spdlog.h>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "common/clock.h"
#include "common/project_name.h"
#include "common/status_macros.h"

namespace treefall {
namespace {

constexpr char kDeletionSetting[] = "last deletion of a project";

absl::Status CheckRequiredName(const std::string& name) {
  return name.empty() ? absl::InvalidArgumentError("a project needs a name")
                      : CheckProjectName(name);
}

}  // namespace

void Projects::SetBaseUrl(std::string url) {
  const std::lock_guard lock(mutex_);
  base_url_ = std::move(url);
}

std::string Projects::DsnOf(const std::string& key, int64_t number) const {
  const std::lock_guard lock(mutex_);
  return absl::StrCat(absl::StrReplaceAll(base_url_, {{"://", "://" + key + "@"}}), "/", number);
}

absl::StatusOr<v1::AddProjectResponse> Projects::Add(const v1::AddProjectRequest& request) const {
  TREEFALL_TRY(CheckRequiredName(request.name()));
  TREEFALL_TRY(store_.AddProject(request.name()));
  TREEFALL_ASSIGN(const v1::ListProjectsResponse found, List({.project = request.name()}));
  v1::AddProjectResponse response;
  for (const v1::Project& project : found.projects()) *response.mutable_project() = project;
  return response;
}

absl::StatusOr<v1::ListProjectsResponse> Projects::List(const Grant& grant) const {
  TREEFALL_ASSIGN(const std::vector<ProjectSummary> all, store_.ListProjects());
  v1::ListProjectsResponse response;
  for (const ProjectSummary& summary : all) {
    if (!grant.Covers(summary.name)) continue;
    v1::Project& project = *response.add_projects();
    project.set_name(summary.name);
    project.set_number(summary.number);
    project.set_reports(summary.reports);
    project.set_dsn(DsnOf(access_.IsOpen() ? "any" : "TOKEN", summary.number));
  }
  return response;
}

absl::StatusOr<v1::DeleteProjectResponse> Projects::Delete(
    const v1::DeleteProjectRequest& request) const {
  TREEFALL_TRY(CheckRequiredName(request.name()));
  // Revoke the tokens first, or the project's senders would create it again.
  TREEFALL_TRY(access_.RevokeProjectTokens(request.name()));
  absl::Status status = store_.DeleteProject(request.name());
  // A token may have been made for the project meanwhile.
  if (status.ok()) status = access_.RevokeProjectTokens(request.name());
  pipeline_.ClearCaches();
  if (coordinator_.IsShared())
    status.Update(PutSetting(records_, kDeletionSetting, std::to_string(NowUnixNanos())));
  TREEFALL_TRY(status);
  spdlog::info("deleted project {}", request.name());
  return v1::DeleteProjectResponse();
}

absl::Status Projects::CheckForDeletions() {
  TREEFALL_ASSIGN(const std::string last, GetSetting(records_, kDeletionSetting));
  if (std::exchange(last_deletion_, last) != last) pipeline_.ClearCaches();
  return absl::OkStatus();
}

absl::StatusOr<v1::CreateTokenResponse> Projects::CreateToken(
    const v1::CreateTokenRequest& request) const {
  TREEFALL_ASSIGN(v1::CreateTokenResponse response, access_.Create(request));
  if (request.project().empty()) return response;
  TREEFALL_TRY(store_.AddProject(request.project()));
  if (request.role() != v1::Token::ROLE_INGEST) return response;
  TREEFALL_ASSIGN(const v1::ListProjectsResponse found, List({.project = request.project()}));
  for (const v1::Project& project : found.projects())
    response.set_dsn(DsnOf(response.secret(), project.number()));
  return response;
}

absl::StatusOr<std::string> Projects::NameOf(int64_t number) const {
  TREEFALL_ASSIGN(std::string name, store_.ProjectName(number));
  if (!name.empty()) return name;
  return absl::NotFoundError(
      absl::StrCat("there is no project ", number, "; `treefall project add NAME` prints a DSN"));
}

}  // namespace treefall
