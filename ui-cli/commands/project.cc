#include <memory>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "analysis/render/json/json_writer.h"
#include "analysis/render/pretty/page.h"
#include "ui-cli/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/listing.h"

namespace treefall::cli {
namespace {

struct Options {
  std::optional<std::string> action, name;
  ListOptions list;
};

// A daemon that listens on every address is reached by the name that this command used.
std::string DsnOf(const v1::Project& project, const Settings& settings) {
  const std::string server = settings.Server();
  const std::string host = "@" + server.substr(0, server.rfind(':') + 1);
  return absl::StrReplaceAll(project.dsn(), {{"@0.0.0.0:", host}, {"@[::]:", host}});
}

std::string JsonOf(const v1::Project& project, const Settings& settings) {
  JsonWriter json;
  json.BeginObject().Key("name").Text(project.name()).Key("number").Number(project.number());
  json.Key("reports")
      .Number(project.reports())
      .Key("dsn")
      .Text(DsnOf(project, settings))
      .EndObject();
  return std::move(json).Finish();
}

absl::StatusOr<int> List(const Options& options, const Client& client, const Settings& settings,
                         Console& console) {
  const Listing listing{
      .noun = "project",
      .columns = {{.heading = "PROJECT"},
                  {.heading = "REPORTS", .right_aligned = true},
                  {.heading = "DSN"}},
      .fetch = [&](int, const std::string&) -> absl::StatusOr<ListPage> {
        const absl::StatusOr<v1::ListProjectsResponse> response = client.ListProjects();
        if (!response.ok()) return response.status();
        ListPage page;
        for (const v1::Project& project : response->projects()) {
          page.items.push_back({.json = JsonOf(project, settings),
                                .rows = {{{Style::kAccent, project.name()},
                                          {Style::kPlain, GroupDigits(project.reports())},
                                          {Style::kPlain, DsnOf(project, settings)}}}});
        }
        return page;
      }};
  return PrintListing(listing, options.list, settings, console);
}

absl::StatusOr<int> Run(const Options& options, const Settings& settings, Console& console) {
  if ((options.action == "add") != options.name.has_value()) {
    console.Tell("write `treefall project add NAME` or `treefall project list`");
    return kExitWrongCall;
  }
  const absl::StatusOr<Client> client = Client::Create(settings);
  if (!client.ok()) return client.status();
  if (!options.name) return List(options, *client, settings, console);
  v1::AddProjectRequest request;
  request.set_name(*options.name);
  const absl::StatusOr<v1::AddProjectResponse> added = client->AddProject(request);
  if (!added.ok()) return added.status();
  absl::Status written =
      console.Write((options.list.json ? JsonOf : DsnOf)(added->project(), settings) + "\n");
  if (!written.ok()) return written;
  return kExitSuccess;
}

}  // namespace

Command ProjectCommand() {
  const auto options = std::make_shared<Options>();
  options->list.limit = 0;
  return {
      .name = "project",
      .summary = "Add or list projects, with the DSN for Sentry's SDKs",
      .details =
          "An agent's project exists as soon as a report names it. A DSN names one by its number, "
          "so that one must be added first.",
      .examples = {{"treefall project add shop", "Print its DSN, whether or not it is new"},
                   {"treefall project list", "Every project"}},
      .flags = {{"ACTION", "ACTION", "add or list", &options->action, {"add", "list"}, true},
                {"NAME", "NAME", "The project to add", &options->name},
                JsonFlag(options->list.json)},
      .run = [options](const Settings& settings,
                       Console& console) { return Run(*options, settings, console); },
  };
}

}  // namespace treefall::cli
