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

absl::Status CheckGiven(const std::string& name) {
  return name.empty() ? absl::InvalidArgumentError("a project needs a name")
                      : CheckProjectName(name);
}

}  // namespace

void Projects::SetSite(std::string url) {
  const std::lock_guard lock(mutex_);
  site_ = std::move(url);
}

std::string Projects::DsnOf(const std::string& key, int64_t number) const {
  const std::lock_guard lock(mutex_);
  return absl::StrCat(absl::StrReplaceAll(site_, {{"://", "://" + key + "@"}}), "/", number);
}

absl::StatusOr<v1::AddProjectResponse> Projects::Add(const v1::AddProjectRequest& request) const {
  TREEFALL_TRY(CheckGiven(request.name()));
  TREEFALL_TRY(store_.AddProject(request.name()));
  TREEFALL_ASSIGN(const v1::ListProjectsResponse found, List({.project = request.name()}));
  v1::AddProjectResponse response;
  for (const v1::Project& project : found.projects()) *response.mutable_project() = project;
  return response;
}

absl::StatusOr<v1::ListProjectsResponse> Projects::List(const Grant& grant) const {
  TREEFALL_ASSIGN(const std::vector<ProjectFacts> all, store_.ListProjects());
  v1::ListProjectsResponse response;
  for (const ProjectFacts& facts : all) {
    if (!grant.Covers(facts.name)) continue;
    v1::Project& project = *response.add_projects();
    project.set_name(facts.name);
    project.set_number(facts.number);
    project.set_reports(facts.reports);
    project.set_dsn(DsnOf(access_.IsOpen() ? "any" : "TOKEN", facts.number));
  }
  return response;
}

absl::StatusOr<v1::DeleteProjectResponse> Projects::Delete(
    const v1::DeleteProjectRequest& request) const {
  TREEFALL_TRY(CheckGiven(request.name()));
  // First, or its senders would make it anew.
  TREEFALL_TRY(access_.RevokeAllOf(request.name()));
  absl::Status status = store_.DeleteProject(request.name());
  pipeline_.ForgetAnalyses();
  if (coordinator_.IsShared())
    status.Update(PutSetting(records_, kDeletionSetting, std::to_string(NowUnixNanos())));
  TREEFALL_TRY(status);
  spdlog::info("deleted project {}", request.name());
  return v1::DeleteProjectResponse();
}

absl::Status Projects::NoticeDeletions() {
  TREEFALL_ASSIGN(const std::string last, GetSetting(records_, kDeletionSetting));
  if (std::exchange(last_deletion_, last) != last) pipeline_.ForgetAnalyses();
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
