#include "daemon/projects.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "daemon/project_name.h"
#include "storage/status_macros.h"

namespace treefall {

void Projects::SetSite(std::string url) {
  const std::lock_guard lock(mutex_);
  site_ = std::move(url);
}

absl::StatusOr<v1::AddProjectResponse> Projects::Add(const v1::AddProjectRequest& request) const {
  TREEFALL_TRY(CheckProjectName(request.name()));
  if (request.name().empty()) return absl::InvalidArgumentError("a project needs a name");
  TREEFALL_TRY(store_.Add({request.name()}).status());
  TREEFALL_ASSIGN(const v1::ListProjectsResponse all, List());
  v1::AddProjectResponse response;
  for (const v1::Project& project : all.projects()) {
    if (project.name() == request.name()) *response.mutable_project() = project;
  }
  return response;
}

absl::StatusOr<v1::ListProjectsResponse> Projects::List() const {
  TREEFALL_ASSIGN(const std::vector<ProjectFacts> all, store_.ListProjects());
  const std::lock_guard lock(mutex_);
  v1::ListProjectsResponse response;
  for (const ProjectFacts& facts : all) {
    v1::Project& project = *response.add_projects();
    project.set_name(facts.name);
    project.set_number(facts.number);
    project.set_reports(facts.reports);
    project.set_dsn(
        absl::StrCat(absl::StrReplaceAll(site_, {{"://", "://any@"}}), "/", facts.number));
  }
  return response;
}

absl::StatusOr<std::string> Projects::NameOf(int64_t number) const {
  TREEFALL_ASSIGN(std::string name, store_.ProjectName(number));
  if (!name.empty()) return name;
  return absl::NotFoundError(
      absl::StrCat("there is no project ", number, "; `treefall project add NAME` prints a DSN"));
}

}  // namespace treefall
