#include <algorithm>
#include <memory>
#include <utility>

#include "absl/strings/str_cat.h"
#include "analysis/render/json/json_format.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/render/pretty/terminal_text.h"
#include "ui-cli/client.h"
#include "ui-cli/commands/commands.h"

namespace treefall::cli {
namespace {

struct ShowOptions {
  std::vector<std::string> ids;
  std::optional<std::string> format;
  bool json = false;
  bool no_carets = false;
  PrettyFormatOptions pretty;
};

template <typename Request>
std::vector<Request> RequestsFor(const std::vector<std::string>& ids, const std::string& project) {
  std::vector<Request> requests(ids.size());
  for (size_t i = 0; i < ids.size(); ++i) {
    requests[i].set_project(project);
    requests[i].set_id(ids[i]);
  }
  return requests;
}

// What stands between two reports in the pretty format.
std::string Separator(const Console& console) {
  constexpr int kWidest = 80;
  const int width = console.width() == 0 ? kWidest : std::min(kWidest, console.width());
  std::string rule = "\n";
  for (int i = 0; i < width; ++i) rule += "━";
  return rule + "\n\n";
}

// Prints each answer as `format` makes it. A bad id costs only its own report, and the exit status.
template <typename Response>
Client::Receiver<Response> Printer(Console& console, int& exit_status,
                                   std::function<std::string(const Response&)> format) {
  return [&, format = std::move(format)](const absl::StatusOr<Response>& response) {
    if (response.ok()) return console.Write(format(*response));
    const absl::Status& status = response.status();
    if (!absl::IsNotFound(status) && !absl::IsInvalidArgument(status)) return status;
    console.Tell(std::string(status.message()));
    exit_status = kExitFailure;
    return absl::OkStatus();
  };
}

absl::StatusOr<int> Show(const ShowOptions& options, const Settings& settings, Console& console) {
  const std::string format = options.format.value_or(options.json ? "json" : "pretty");
  if (options.json && format != "json") {
    console.Tell(absl::StrCat("--json and --format ", format, " disagree; give one of them"));
    return kExitWrongCall;
  }
  const absl::StatusOr<Client> client = Client::Create(settings);
  if (!client.ok()) return client.status();

  int exit_status = kExitSuccess;
  absl::Status status;
  if (format == "python") {
    auto requests = RequestsFor<v1::FormatTracebackRequest>(options.ids, settings.Project());
    for (auto& request : requests) request.set_no_carets(options.no_carets);
    const auto as_text = [&](const v1::FormatTracebackResponse& response) {
      return console.is_terminal() ? EscapeControls(response.text(), "\n\t") : response.text();
    };
    status = client->FormatTracebacks(
        requests, Printer<v1::FormatTracebackResponse>(console, exit_status, as_text));
  } else {
    PrettyFormatOptions pretty = options.pretty;
    pretty.width = console.is_terminal() ? console.width() : 0;  // A script needs whole paths.
    pretty.color = console.color();
    pretty.carets = !options.no_carets;
    std::string separator;
    const auto as_text = [&](const v1::GetReportResponse& response) {
      if (format == "json") return FormatJson(response.report()) + "\n";
      return std::exchange(separator, Separator(console)) + FormatPretty(response.report(), pretty);
    };
    status = client->GetReports(RequestsFor<v1::GetReportRequest>(options.ids, settings.Project()),
                                Printer<v1::GetReportResponse>(console, exit_status, as_text));
  }
  if (!status.ok()) return status;
  return exit_status;
}

}  // namespace

Command ShowCommand() {
  const auto options = std::make_shared<ShowOptions>();
  return {
      .name = "show",
      .summary = "Print whole reports",
      .details =
          "An issue stands for its newest report. Reports come in the order given, from "
          "any project unless one is named.",
      .examples = {{"treefall show 3f9a", "The newest report of the issue whose id starts so"},
                   {"treefall show 3f9a --all-frames --context 5 --color always | less -R",
                    "With library frames and more source, in a pager"},
                   {"treefall show 3f9a --format python", "As the interpreter printed it"}},
      .flags = {{"ID", "ID...", "A report's or an issue's id, or a unique prefix", &options->ids},
                {"--format",
                 "FORMAT",
                 "pretty (the default), python (the interpreter's own traceback) or json",
                 &options->format,
                 {"pretty", "python", "json"}},
                {"--json", "", "The same as --format json", &options->json},
                {"--no-carets", "", "Do not mark the failing expression", &options->no_carets},
                {"-C,--context", "N", "Lines of source on each side of a frame's own (default 2)",
                 &options->pretty.context},
                {"--all-frames", "", "Unfold library frames", &options->pretty.all_frames}},
      .run = [options](const Settings& settings,
                       Console& console) { return Show(*options, settings, console); },
  };
}

}  // namespace treefall::cli
