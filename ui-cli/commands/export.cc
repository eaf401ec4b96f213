// `treefall export`, which writes whole reports as JSON Lines.
#include <memory>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "analysis/render/json/json_format.h"
#include "analysis/render/pretty/page.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"

namespace treefall::cli {
namespace {

struct ExportOptions : Selection {
  std::optional<std::string> output;
  bool reverse = false;
  int limit = 0;
  bool json = false;
};

// Fetches and writes the reports of one page, and adds their number to `count`.
absl::Status WritePage(const v1::ListReportsResponse& page, const Client& client, Console& console,
                       int64_t& count) {
  std::vector<v1::GetReportRequest> requests;
  for (const v1::ReportSummary& summary : page.reports()) {
    v1::GetReportRequest& request = requests.emplace_back();
    request.set_reads_line_offsets(true);
    request.set_project(summary.project());
    request.set_id(absl::BytesToHexString(summary.id()));
  }
  return client.GetReports(requests, [&](const absl::StatusOr<v1::GetReportResponse>& response) {
    // Retention has removed the report since the page was read.
    if (absl::IsNotFound(response.status())) return absl::OkStatus();
    if (!response.ok()) return response.status();
    ++count;
    return console.Write(FormatJson(response->report()) + "\n");
  });
}

absl::StatusOr<int> Export(const ExportOptions& options, const Settings& settings,
                           Console& console) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  const bool to_file = options.output && options.output != "-";
  auto request = options.NewRequest<v1::ListReportsRequest>(settings);
  request.set_reverse(!options.reverse);
  int64_t count = 0;
  do {
    request.set_page_size(options.limit == 0 ? 0 : options.limit - count);
    TREEFALL_ASSIGN(const auto page, client.Call<v1::ListReportsResponse>(request));
    // The file is opened only now, so that a bad query or a missing daemon does not destroy an
    // earlier export.
    if (to_file && request.page().empty()) {
      TREEFALL_TRY(console.WriteTo(*options.output));
    }
    TREEFALL_TRY(WritePage(page, client, console, count));
    request.set_page(page.next_page());
  } while (!request.page().empty() && (options.limit == 0 || count < options.limit));

  TREEFALL_TRY(console.Flush());
  if (count == 0) {
    console.PrintMessage(options.EmptyResultAdvice("report", settings));
  } else if (to_file) {
    console.PrintMessage(absl::StrCat("wrote ", CountOf(count, "report"), " to ", *options.output));
  }
  return kExitSuccess;
}

}  // namespace

Command ExportCommand() {
  const auto options = std::make_shared<ExportOptions>();
  return {
      .name = "export",
      .summary = "Write whole reports as JSON Lines",
      .details =
          "Writes every report that matches, oldest first, each as `treefall show --json` does.",
      .examples = {{"treefall export --all-projects | gzip > reports.jsonl.gz", "Everything"},
                   {"treefall export issue:3f9a since:7d -o week.jsonl", "A week of one issue"}},
      .flags = {{"-o,--output", "FILE", "Write to FILE, not to standard output", &options->output},
                {"-r,--reverse", "", "Write the newest first", &options->reverse},
                LimitFlag(options->limit),
                options->AllProjectsFlag(),
                {"--json", "", "Changes nothing: the output is always JSON", &options->json}},
      .query = &options->query,
      .run = WithOptions(Export, options),
  };
}

}  // namespace treefall::cli
