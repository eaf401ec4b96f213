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
  bool json = false;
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

absl::StatusOr<std::string> List(const Options& options, const Client& client,
                                 const Settings& settings, const Console& console) {
  const absl::StatusOr<v1::ListProjectsResponse> response = client.ListProjects();
  if (!response.ok()) return response.status();
  std::string lines;
  std::vector<std::vector<TextLine>> rows;
  for (const v1::Project& project : response->projects()) {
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

absl::StatusOr<std::string> Add(const Options& options, const Client& client,
                                const Settings& settings) {
  v1::AddProjectRequest request;
  request.set_name(options.name.value_or(""));
  const absl::StatusOr<v1::AddProjectResponse> added = client.AddProject(request);
  if (!added.ok()) return added.status();
  return (options.json ? JsonOf : DsnOf)(added->project(), settings) + "\n";
}

absl::StatusOr<int> Run(const Options& options, const Settings& settings, Console& console) {
  if ((options.action == "add") != options.name.has_value()) {
    console.Tell("write `treefall project add NAME` or `treefall project list`");
    return kExitWrongCall;
  }
  const absl::StatusOr<Client> client = Client::Create(settings);
  if (!client.ok()) return client.status();
  const absl::StatusOr<std::string> text =
      options.name ? Add(options, *client, settings) : List(options, *client, settings, console);
  absl::Status written = text.ok() ? console.Write(*text) : text.status();
  if (!written.ok()) return written;
  return kExitSuccess;
}

}  // namespace

Command ProjectCommand() {
  const auto options = std::make_shared<Options>();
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
                JsonFlag(options->json)},
      .run = [options](const Settings& settings,
                       Console& console) { return Run(*options, settings, console); },
  };
}

}  // namespace treefall::cli
