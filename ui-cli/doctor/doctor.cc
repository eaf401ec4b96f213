// `treefall doctor`, which checks each step of a report's path from this host to the daemon.
#include <algorithm>
#include <csignal>
#include <memory>

#include "analysis/json/writer.h"
#include "analysis/render/pretty/page.h"
#include "common/status_macros.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"
#include "ui-cli/doctor/daemon_checks.h"
#include "ui-cli/doctor/host_checks.h"
#include "ui-cli/doctor/ptrace_checks.h"
#include "ui-cli/run/package.h"

namespace treefall::cli {
namespace {

struct DoctorOptions {
  std::optional<std::string> spool;
  bool json = false;
};

bool HasFailure(const Findings& findings) {
  return std::ranges::count(findings, Finding::Status::kFailed, &Finding::status) > 0;
}

// A courier needs only one of its servers, so the failures of the others are warnings.
Findings CheckEachDaemon(const spool::Destination& destination) {
  Findings all;
  bool is_any_working = false;
  for (const std::string& server : destination.Servers()) {
    spool::Destination one = destination;
    one.server = server;
    const Findings findings = CheckDaemon(one);
    is_any_working |= !HasFailure(findings);
    all.insert(all.end(), findings.begin(), findings.end());
  }
  for (Finding& finding : all) {
    if (is_any_working) finding.status = std::min(finding.status, Finding::Status::kWarning);
  }
  return all;
}

std::string FormatFinding(const Finding& finding, bool as_json, const Console& console) {
  constexpr std::pair<const char*, Style> kLabels[] = {
      {"ok", Style::kString}, {"warning", Style::kWarning}, {"failed", Style::kError}};
  const auto& [label, style] = kLabels[static_cast<int>(finding.status)];
  if (as_json) {
    JsonWriter json;
    json.BeginObject().Key("check").Text(finding.check).Key("status").Text(label);
    json.Key("detail").Text(finding.detail).Key("fix").TextOrNull(finding.fix).EndObject();
    return std::move(json).Finish() + "\n";
  }
  constexpr int kCheckColumn = 9, kDetailColumn = 21;
  Page page(console.wrap_width(), console.color());
  page.WriteWrapped(TextLine(style, label)
                        .PadTo(kCheckColumn)
                        .Add(Style::kStrong, finding.check)
                        .PadTo(kDetailColumn),
                    {Style::kPlain, finding.detail});
  if (!finding.fix.empty()) {
    page.WriteWrapped(TextLine().PadTo(kDetailColumn).Add(Style::kAccent, "fix: "),
                      {Style::kPlain, finding.fix});
  }
  return std::move(page).Finish();
}

absl::StatusOr<int> RunDoctor(const DoctorOptions& options, const Settings& flags,
                              Console& console) {
  TREEFALL_ASSIGN(const std::filesystem::path package, FindPackage());
  flags.ExportToEnvironment();
  SetVariable("TREEFALL_SPOOL", options.spool);
  const agent::Settings settings = agent::SettingsFromEnvironment(package);
  std::signal(SIGCHLD, SIG_DFL);  // An inherited SIG_IGN would discard the children's statuses.

  bool has_failed = false;
  // The next check may wait for the network, so each finding is printed at once. A failed write
  // comes back from the last Flush.
  const auto print = [&](const Findings& findings) {
    has_failed |= HasFailure(findings);
    for (const Finding& finding : findings) {
      console.Write(FormatFinding(finding, options.json, console)).IgnoreError();
    }
    console.Flush().IgnoreError();
  };
  print({CheckSettings(settings)});
  const bool has_valid_settings = !has_failed;
  print({CheckPrograms(settings), CheckPtrace()});
  if (has_valid_settings) {
    print(CheckSpool(settings.delivery));
    print(CheckEachDaemon(settings.delivery.destination));
  }
  if (!options.json) {
    TREEFALL_TRY(console.Write(has_failed ? "\nA report from this host would not arrive.\n"
                                          : "\nA report from this host would arrive.\n"));
  }
  return has_failed ? kExitFailure : kExitSuccess;
}

}  // namespace

Command DoctorCommand() {
  const auto options = std::make_shared<DoctorOptions>();
  return {
      .name = "doctor",
      .summary = "Check that a report from this host would arrive",
      .details =
          "Run it as the program's user, with the program's TREEFALL_ variables. It checks the "
          "settings, the agent's programs, ptrace, the spool and the way to the daemon, and names "
          "the fix for each fault. It stores nothing, and exits with 1 if a report would not "
          "arrive.",
      .examples = {{"treefall doctor", "Find out why reports do not arrive"},
                   {"treefall doctor --server https://example.com/errors",
                    "Try an address before you deploy it"}},
      .flags = {{"--spool", "FOLDER", "Where reports wait to be sent (TREEFALL_SPOOL)",
                 &options->spool},
                JsonFlag(options->json)},
      .run = WithOptions(RunDoctor, options),
  };
}

}  // namespace treefall::cli
