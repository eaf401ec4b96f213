// `treefall project`, which adds, lists and deletes projects.
#include <memory>

#include "analysis/json/writer.h"
#include "analysis/render/pretty/page.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"

namespace treefall::cli {
namespace {

struct ProjectOptions {
  std::optional<std::string> action, name;
  bool json = false, confirmed = false;
};

std::string DsnOf(const v1::Project& project, const Settings& settings) {
  return settings.ReachableDsn(project.dsn());
}

std::string JsonOf(const v1::Project& project, const Settings& settings) {
  JsonWriter json;
  json.BeginObject().Key("name").Text(project.name()).Key("number").Number(project.number());
  json.Key("reports").Number(project.reports());
  json.Key("dsn").Text(DsnOf(project, settings)).EndObject();
  return std::move(json).Finish();
}

absl::StatusOr<std::string> ListProjects(const ProjectOptions& options, const Client& client,
                                         const Settings& settings, const Console& console) {
  TREEFALL_ASSIGN(const auto response,
                  client.Call<v1::ListProjectsResponse>(v1::ListProjectsRequest()));
  std::string lines;
  std::vector<std::vector<TextLine>> rows;
  for (const v1::Project& project : response.projects()) {
    lines += JsonOf(project, settings) + "\n";
    rows.push_back({{Style::kAccent, project.name()},
                    {Style::kPlain, GroupDigits(project.reports())},
                    {Style::kPlain, DsnOf(project, settings)}});
  }
  if (options.json) return lines;
  return FormatTable(
      {{.heading = "PROJECT"}, {.heading = "REPORTS", .right_aligned = true}, {.heading = "DSN"}},
      rows, console.width(), console.color());
}

absl::StatusOr<std::string> AddProject(const ProjectOptions& options, const Client& client,
                                       const Settings& settings, Console& console) {
  v1::AddProjectRequest request;
  request.set_name(options.name.value_or(""));
  TREEFALL_ASSIGN(const auto added, client.Call<v1::AddProjectResponse>(request));
  if (added.project().dsn().find("://TOKEN@") != std::string::npos) {
    console.PrintMessage("`treefall token create --role ingest --project " + request.name() +
                         "` makes the TOKEN for this DSN");
  }
  return (options.json ? JsonOf : DsnOf)(added.project(), settings) + "\n";
}

absl::StatusOr<std::string> DeleteProject(const ProjectOptions& options, const Client& client) {
  v1::DeleteProjectRequest request;
  request.set_name(*options.name);
  TREEFALL_TRY(client.Call<v1::DeleteProjectResponse>(request, Client::kLongTimeout).status());
  if (!options.json) return "deleted project " + request.name() + "\n";
  JsonWriter json;
  json.BeginObject().Key("name").Text(request.name()).EndObject();
  return std::move(json).Finish() + "\n";
}

absl::StatusOr<int> RunProject(const ProjectOptions& options, const Settings& settings,
                               Console& console) {
  if ((options.action == "list") == options.name.has_value()) {
    return UsageError(
        console,
        "write `treefall project add NAME`, `treefall project list` or `treefall project delete "
        "NAME --yes`");
  }
  if (options.action == "delete" && !options.confirmed) {
    return UsageError(
        console,
        "this deletes the project's reports, issues, uploads and tokens for good; add --yes to do "
        "so");
  }
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  TREEFALL_ASSIGN(const std::string text,
                  options.action == "add"    ? AddProject(options, client, settings, console)
                  : options.action == "list" ? ListProjects(options, client, settings, console)
                                             : DeleteProject(options, client));
  TREEFALL_TRY(console.Write(text));
  return kExitSuccess;
}

}  // namespace

Command ProjectCommand() {
  const auto options = std::make_shared<ProjectOptions>();
  return {
      .name = "project",
      .summary = "Add, list or delete projects, with their DSNs",
      .details =
          "An agent's project exists as soon as a report names it. A DSN names one by its number, "
          "so that one must be added first.",
      .examples = {{"treefall project add shop", "Print its DSN, whether or not it is new"},
                   {"treefall project list", "Every project"},
                   {"treefall project delete shop --yes", "Remove all that it has"}},
      .flags = {{"ACTION",
                 "ACTION",
                 "add, list or delete",
                 &options->action,
                 {"add", "list", "delete"},
                 true},
                {"NAME", "NAME", "The project to add or delete", &options->name},
                {"--yes", "", "Do delete it", &options->confirmed},
                JsonFlag(options->json)},
      .run = WithOptions(RunProject, options),
  };
}

}  // namespace treefall::cli
