// `treefall tail`, which prints reports as they arrive.
#include <csignal>
#include <memory>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/time/clock.h"
#include "analysis/render/json/json_format.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"
#include "ui-cli/terminal/cells.h"

namespace treefall::cli {
namespace {

constexpr absl::Duration kReconnectDelay = absl::Milliseconds(200);

struct TailOptions : Selection {
  int recent = 0;
  bool json = false;
};

volatile std::sig_atomic_t interrupted = 0;

// The first signal ends the command between two lines. A second ends it at once, which is needed
// when the program that reads the output has stalled.
void CatchInterrupts() {
  struct sigaction action{};
  action.sa_handler = [](int) { interrupted = 1; };
  action.sa_flags = SA_RESETHAND | SA_RESTART;
  sigaction(SIGINT, &action, nullptr);
  sigaction(SIGTERM, &action, nullptr);
}

std::string LineOf(const v1::ReportSummary& report, const std::string& asked_project,
                   const Console& console) {
  const char* format = console.is_terminal() ? "%H:%M:%S  " : "%Y-%m-%dT%H:%M:%SZ  ";
  TextLine line(Style::kFaint, FormatUtc(format, report.time_unix_nanos()));
  line.Add(Style::kAccent, absl::BytesToHexString(report.id()) + "  ");
  if (report.project() != asked_project) line.Add(Style::kPlain, report.project() + "  ");
  line.Add(TitleCell(report.type(), report.message()));
  TextLine origin;
  for (const std::string& fact : {report.origin().host(), report.origin().release()}) {
    if (!fact.empty()) origin.Add(Style::kFaint, "  " + fact);
  }
  const int width = console.width();
  if (width == 0 || line.width() + origin.width() <= width) line.Add(origin);
  std::string text;
  (width == 0 ? line : line.Shortened(width)).Print(console.color(), text);
  return text;
}

absl::StatusOr<int> Follow(const TailOptions& options, const Settings& settings, Console& console) {
  CatchInterrupts();
  auto request = options.NewRequest<v1::TailRequest>(settings);
  request.set_recent(options.recent);
  std::string cursor;
  bool connected = false;

  const auto receive = [&](const v1::TailResponse& response) {
    if (!connected) {
      console.PrintMessage(cursor.empty() ? "waiting for reports; Ctrl-C ends"
                                          : "connected again; no report was missed");
    }
    connected = true;
    cursor = response.cursor();
    std::string text;
    for (const v1::ReportSummary& report : response.reports()) {
      text += options.json ? FormatJson(report) + "\n" : LineOf(report, request.project(), console);
    }
    const absl::Status written = console.Write(text);
    return written.ok() ? console.Flush() : written;
  };
  const auto is_over = [&] { return interrupted != 0 || console.PipeIsClosed(); };
  while (true) {
    // The client is created for each attempt, because a different daemon may answer now.
    TREEFALL_ASSIGN(const Client client, Client::Create(settings));
    absl::Status status = client.Tail(request, receive, is_over);
    if (status.ok() || is_over()) return kExitSuccess;
    if (!IsOutOfReach(status) || cursor.empty()) return status;
    if (connected) {
      console.PrintMessage(
          absl::StrCat("lost the daemon at ", settings.Server(), "; waiting for it"));
    }
    connected = false;
    request.set_cursor(cursor);
    absl::SleepFor(kReconnectDelay);
  }
}

}  // namespace

Command TailCommand() {
  const auto options = std::make_shared<TailOptions>();
  return {
      .name = "tail",
      .summary = "Print reports as they arrive",
      .details =
          "It runs until Ctrl-C. If the daemon goes away, it waits, and then goes on from where "
          "it was: no report is missed or printed twice. Times are in UTC.",
      .examples = {{"treefall tail release:1.4.2", "Watch a deploy"},
                   {"treefall tail -n 10 environment:production --json | jq .message",
                    "The last ten messages, and then each new one"}},
      .flags = {{"-n,--recent", "N", "Start with the last N reports that have arrived (default 0)",
                 &options->recent},
                options->AllProjectsFlag(),
                JsonFlag(options->json)},
      .query = &options->query,
      .run = WithOptions(Follow, options),
  };
}

}  // namespace treefall::cli
