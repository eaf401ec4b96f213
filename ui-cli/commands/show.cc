// `treefall show`, which prints whole reports.
#include <algorithm>
#include <memory>
#include <utility>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "analysis/graph/frames.h"
#include "analysis/render/json/json_format.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/render/pretty/terminal_text.h"
#include "analysis/tree/leaf_report.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/terminal/issue_view.h"

namespace treefall::cli {
namespace {

struct ShowOptions {
  std::vector<std::string> ids;
  std::optional<std::string> format;
  std::optional<std::string> leaf;
  bool json = false;
  bool no_carets = false;
  bool generated = false;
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

// The rule between two reports in the pretty format.
std::string Separator(const Console& console) {
  constexpr int kMaxWidth = 80;
  const int width = console.width() == 0 ? kMaxWidth : std::min(kMaxWidth, console.width());
  std::string rule = "\n";
  for (int i = 0; i < width; ++i) rule += "━";
  return rule + "\n\n";
}

// Prints each response with `format`. A bad id or leaf skips only that report, and sets the exit
// status.
template <typename Response>
Client::Receiver<Response> Printer(
    Console& console, int& exit_status,
    std::function<absl::StatusOr<std::string>(const Response&)> format) {
  return [&, format = std::move(format)](const absl::StatusOr<Response>& response) {
    const absl::StatusOr<std::string> text = response.ok() ? format(*response) : response.status();
    if (text.ok()) return console.Write(*text);
    const absl::Status& status = text.status();
    if (!absl::IsNotFound(status) && !absl::IsInvalidArgument(status)) return status;
    console.PrintMessage(std::string(status.message()));
    exit_status = kExitFailure;
    return absl::OkStatus();
  };
}

// If the ID named an issue, returns the issue's summary to print above the report.
absl::StatusOr<std::string> IssueAbove(const v1::GetReportResponse& response, const Client& client,
                                       const Console& console) {
  if (response.issue().empty()) return "";
  v1::GetIssueRequest request;
  request.set_project(response.report().project());
  request.set_id(response.issue());
  TREEFALL_ASSIGN(const auto details, client.Call<v1::GetIssueResponse>(request));
  return FormatIssue(details, console) + Separator(console);
}

// `leaf` is 0 for whole reports.
absl::StatusOr<int> Print(const ShowOptions& options, const std::string& format, uint32_t leaf,
                          const Settings& settings, Console& console) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));

  int exit_status = kExitSuccess;
  absl::Status status;
  if (format == "python") {
    auto requests = RequestsFor<v1::FormatTracebackRequest>(options.ids, settings.Project());
    for (auto& request : requests) {
      request.set_no_carets(options.no_carets);
      request.set_leaf(leaf);
      request.set_generated(options.generated);
    }
    const auto as_text = [&](const v1::FormatTracebackResponse& response) {
      return console.is_terminal() ? EscapeControls(response.text(), "\n\t") : response.text();
    };
    status = client.FormatTracebacks(
        requests, Printer<v1::FormatTracebackResponse>(console, exit_status, as_text));
  } else {
    PrettyFormatOptions pretty = options.pretty;
    pretty.width = console.wrap_width();
    pretty.color = console.color();
    pretty.carets = !options.no_carets;
    std::string separator;
    const auto as_text = [&](const v1::GetReportResponse& response) -> absl::StatusOr<std::string> {
      absl::StatusOr<v1::Report> changed = v1::Report();
      if (leaf != 0) {
        changed = LeafReport(response.report(), leaf);
      } else if (options.generated) {
        changed = response.report();
      }
      if (!changed.ok()) return changed.status();
      if (options.generated) UseGeneratedLocations(*changed);
      const v1::Report& report = leaf != 0 || options.generated ? *changed : response.report();
      if (format == "json") return FormatJson(report) + "\n";
      TREEFALL_ASSIGN(const auto issue, leaf == 0 ? IssueAbove(response, client, console) : "");
      return std::exchange(separator, Separator(console)) + issue + FormatPretty(report, pretty);
    };
    auto requests = RequestsFor<v1::GetReportRequest>(options.ids, settings.Project());
    for (auto& request : requests) request.set_reads_line_offsets(true);
    status =
        client.GetReports(requests, Printer<v1::GetReportResponse>(console, exit_status, as_text));
  }
  if (!status.ok()) return status;
  return exit_status;
}

absl::StatusOr<int> Show(const ShowOptions& options, const Settings& settings, Console& console) {
  const std::string format = options.format.value_or(options.json ? "json" : "pretty");
  if (options.json && format != "json") {
    return UsageError(console,
                      absl::StrCat("--json and --format ", format, " disagree; give one of them"));
  }
  uint32_t leaf = 0;
  if (options.leaf && (!absl::SimpleAtoi(*options.leaf, &leaf) || leaf == 0)) {
    return UsageError(console,
                      absl::StrCat("--leaf ", *options.leaf, " names no leaf; they count from 1"));
  }
  return Print(options, format, leaf, settings, console);
}

}  // namespace

Command ShowCommand() {
  const auto options = std::make_shared<ShowOptions>();
  return {
      .name = "show",
      .summary = "Print whole reports",
      .details =
          "An issue stands for its newest report. Reports come in the order given, from "
          "any project unless one is named. A group is drawn as a tree with numbered leaves, and "
          "then each distinct failure in full.",
      .examples = {{"treefall show 3f9a", "The newest report of the issue whose id starts so"},
                   {"treefall show 3f9a --all-frames --context 5 --color always | less -R",
                    "With library frames and more source, in a pager"},
                   {"treefall show 3f9a --leaf 2",
                    "The second member of a group, from the outermost frame"},
                   {"treefall show 3f9a --format python", "As the interpreter printed it"}},
      .flags = {{"ID", "ID...", "A report's or an issue's id, or a unique prefix", &options->ids},
                {"--format",
                 "FORMAT",
                 "pretty (the default), python (the interpreter's own traceback) or json",
                 &options->format,
                 {"pretty", "python", "json"}},
                {"--json", "", "The same as --format json", &options->json},
                {"--leaf", "N",
                 "Only this leaf of a group, counted from 1, with its groups' frames",
                 &options->leaf},
                {"--generated", "", "Show generated code where it ran, not what its author wrote",
                 &options->generated},
                {"--no-carets", "", "Do not mark the failing expression", &options->no_carets},
                {"-C,--context", "N", "Lines of source on each side of a frame's own (default 2)",
                 &options->pretty.context},
                {"--all-frames", "", "Unfold library frames, groups of one and long lists",
                 &options->pretty.all_frames}},
      .run = WithOptions(Show, options),
  };
}

}  // namespace treefall::cli
