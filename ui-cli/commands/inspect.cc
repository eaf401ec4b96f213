// `treefall attach` and `treefall core`, which read a process from outside.
#include <fmt/core.h>

#include <cstdlib>
#include <memory>

#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "agent/inspect/attach.h"
#include "agent/inspect/core_file.h"
#include "agent/inspect/proc.h"
#include "analysis/render/json/json_format.h"
#include "analysis/render/pretty/pretty_format.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/download/remote_files.h"

namespace treefall::cli {
namespace {

struct InspectOptions {
  std::vector<std::string> arguments;
  std::optional<std::string> release;
  std::optional<std::string> environment;
  std::optional<std::string> in_app;
  std::optional<std::string> in_app_exclude;
  std::optional<std::string> sysroot;
  bool json = false;
  bool send = false;
  bool no_locals = false;
  bool timing = false;
  bool children = false;
  PrettyFormatOptions pretty;
};

agent::Settings SettingsOf(const InspectOptions& options, const Settings& settings) {
  if (options.in_app) setenv("TREEFALL_IN_APP", options.in_app->c_str(), 1);
  if (options.in_app_exclude) setenv("TREEFALL_IN_APP_EXCLUDE", options.in_app_exclude->c_str(), 1);
  agent::Settings result = agent::SettingsFromEnvironment("");
  result.delivery.destination.token = settings.Token();
  result.origin.release = options.release.value_or(result.origin.release);
  result.origin.environment = options.environment.value_or(result.origin.environment);
  result.locals = !options.no_locals;
  return result;
}

// Returns the report as the daemon stored it, if it can be read back.
absl::StatusOr<v1::Report> Send(const v1::Report& report, const Settings& settings) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  v1::IngestRequest request;
  request.set_project(report.project());
  v1::Report& sent = *request.add_batches()->add_reports() = report;
  request.mutable_sources()->Swap(sent.mutable_sources());
  TREEFALL_ASSIGN(const v1::IngestResponse response, client.Ingest(request));
  if (response.results_size() != 1 ||
      response.results(0).outcome() != v1::IngestResult::OUTCOME_STORED) {
    return absl::InvalidArgumentError(
        absl::StrCat("the daemon did not store the report: ",
                     response.missing_sources().empty() && response.results_size() == 1
                         ? response.results(0).reason()
                         : "a source is too large for it; lower TREEFALL_MAX_SOURCE_BYTES"));
  }
  std::vector<v1::GetReportRequest> requests(1);
  requests[0].set_reads_line_offsets(true);
  requests[0].set_project(report.project());
  requests[0].set_id(absl::BytesToHexString(report.id()));
  v1::Report stored = report;
  const auto keep = [&](const absl::StatusOr<v1::GetReportResponse>& answer) {
    if (answer.ok()) stored = answer->report();
    return absl::OkStatus();
  };
  client.GetReports(requests, keep).IgnoreError();  // The token may allow only ingest.
  return stored;
}

// A report that cannot be sent is still printed.
absl::StatusOr<int> Deliver(v1::Report report, const InspectOptions& options,
                            const Settings& settings, Console& console) {
  report.set_project(settings.Project().empty() ? "default" : settings.Project());
  const absl::StatusOr<v1::Report> stored = options.send ? Send(report, settings) : v1::Report();
  const v1::Report& shown = options.send && stored.ok() ? *stored : report;
  PrettyFormatOptions pretty = options.pretty;
  pretty.width = console.wrap_width();
  pretty.color = console.color();
  absl::Status status =
      console.Write(options.json ? FormatJson(shown) + "\n" : FormatPretty(shown, pretty));
  status.Update(stored.status());
  if (!status.ok()) return status;
  return kExitSuccess;
}

absl::StatusOr<int> AttachOne(pid_t pid, const InspectOptions& options, const Settings& settings,
                              Console& console) {
  TREEFALL_ASSIGN(inspect::Attached attached,
                  inspect::Attach(pid, inspect::Snapshot("attach", "a running process"),
                                  SettingsOf(options, settings), DebuginfodFetcher(console)));
  if (options.timing) {
    const std::chrono::duration<double, std::milli> pause = attached.pause;
    console.PrintMessage(fmt::format("the process stood still for {:.2f} ms", pause.count()));
  }
  if (options.children && !options.json) {
    TREEFALL_TRY(console.Write(fmt::format("\n══ Process {} {} ══\n\n", pid,
                                           EscapeControls(inspect::StatusField(pid, "Name")))));
  }
  return Deliver(std::move(attached.report), options, settings, console);
}

absl::StatusOr<int> Attach(const InspectOptions& options, const Settings& settings,
                           Console& console) {
  pid_t pid = 0;
  if (options.arguments.size() != 1 || !absl::SimpleAtoi(options.arguments[0], &pid) || pid <= 0) {
    return UsageError(console, "give the id of one process, as in: treefall attach 4711");
  }
  if (!options.children) return AttachOne(pid, options, settings, console);
  std::vector<pid_t> processes = inspect::ListDescendants(pid);
  processes.insert(processes.begin(), pid);
  int exit_status = kExitSuccess;
  for (const pid_t each : processes) {
    const absl::Status status = AttachOne(each, options, settings, console).status();
    TREEFALL_TRY(console.Flush());
    // A child may end at any time.
    if (status.ok() || (each != pid && absl::IsNotFound(status))) continue;
    console.PrintMessage(std::string(status.message()));
    exit_status = kExitFailure;
  }
  return exit_status;
}

absl::StatusOr<int> Core(const InspectOptions& options, const Settings& settings,
                         Console& console) {
  const std::vector<std::string>& files = options.arguments;
  if (files.size() > 2) {
    return UsageError(console, "give one core file, and at most its executable");
  }
  const inspect::CoreFileSearch search{.executable = files.size() > 1 ? files[1] : "",
                                       .sysroot = options.sysroot.value_or(""),
                                       .fetch = RemoteFileFetcher(settings, console)};
  TREEFALL_ASSIGN(v1::Report report,
                  inspect::ReadCore(files[0], search, SettingsOf(options, settings)));
  return Deliver(std::move(report), options, settings, console);
}

std::vector<Flag> WithInspectFlags(InspectOptions& options, std::vector<Flag> flags) {
  flags.insert(
      flags.end(),
      {{"--json", "", "Print the report as one JSON object", &options.json},
       {"--send", "", "Store the report in the daemon too", &options.send},
       {"--release", "NAME", "The version of the program (TREEFALL_RELEASE)", &options.release},
       {"--environment", "NAME", "Such as production (TREEFALL_ENVIRONMENT)", &options.environment},
       {"--in-app", "LIST",
        "The application's own packages or folders, comma-separated (TREEFALL_IN_APP)",
        &options.in_app},
       {"--in-app-exclude", "LIST",
        "Packages or folders to treat as libraries (TREEFALL_IN_APP_EXCLUDE)",
        &options.in_app_exclude},
       {"--no-locals", "", "Leave out local variables", &options.no_locals},
       {"--all-frames", "", "Unfold the frames of libraries, and equal threads",
        &options.pretty.all_frames},
       {"-C,--context", "N", "Lines of source on each side of a frame's own (default 2)",
        &options.pretty.context}});
  return flags;
}

}  // namespace

Command AttachCommand() {
  const auto options = std::make_shared<InspectOptions>();
  return {
      .name = "attach",
      .summary = "Print the stack of every thread of a running process",
      .details =
          "It needs no agent and no daemon. It begins with a diagnosis, such as a deadlock. Python "
          "frames stand among the native ones, with their locals, and equal stacks are printed "
          "once. The process stops for a moment, and always runs on.",
      .examples = {{"treefall attach 4711", "See what a stuck worker is doing"},
                   {"treefall attach 4711 --children", "See a server and all its workers"},
                   {"treefall attach 4711 --send", "Keep that for others to see"}},
      .flags = WithInspectFlags(
          *options, {{"PID", "PID", "The process", &options->arguments},
                     {"--children", "", "Read every process below it too", &options->children},
                     {"--timing", "", "Say how long the process stood still", &options->timing}}),
      .run = WithOptions(Attach, options),
  };
}

Command CoreCommand() {
  const auto options = std::make_shared<InspectOptions>();
  return {
      .name = "core",
      .summary = "Print the stack of every thread in a core file",
      .details =
          "It reads the kernel's core files, gcore's and minidumps, plain or compressed, and needs "
          "no daemon. The program and its libraries are looked for where they ran, in the daemon's "
          "uploads and at DEBUGINFOD_URLS, and are used only if they are the same build.",
      .examples = {{"treefall core core.4711", "See where it crashed"},
                   {"treefall core core.4711 build/server", "The program has moved since"},
                   {"treefall core core.zst --sysroot rootfs", "It ran in a container"},
                   {"coredumpctl dump | treefall core -", "The last one that systemd kept"}},
      .flags = WithInspectFlags(
          *options, {{"FILE", "PATH...", "The core file or -, and perhaps its executable",
                      &options->arguments},
                     {"--sysroot", "DIR", "A copy of the file system where the program ran",
                      &options->sysroot}}),
      .run = WithOptions(Core, options),
  };
}

}  // namespace treefall::cli
