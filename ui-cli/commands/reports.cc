// `treefall reports`, which lists reports.
#include <memory>

#include "absl/strings/escaping.h"
#include "analysis/render/json/json_format.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"
#include "ui-cli/terminal/cells.h"

namespace treefall::cli {
namespace {

ListItem ItemOf(const v1::ReportSummary& report, const ListOptions& options,
                const Console& console) {
  if (options.json) return {.json = FormatJson(report)};
  return {.project = report.project(),
          .rows = {{{Style::kAccent, absl::BytesToHexString(report.id())},
                    TimeCell(report.time_unix_nanos(), console),
                    TitleCell(report.type(), report.message()),
                    {Style::kPlain, report.origin().host()},
                    {Style::kPlain, report.origin().release()}}}};
}

absl::StatusOr<int> ListReports(const ListOptions& options, const Settings& settings,
                                Console& console) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  const Listing listing{
      .noun = "report",
      .columns = {{.heading = "REPORT"},
                  {.heading = "TIME", .right_aligned = console.is_terminal(), .optional = true},
                  {.heading = "ERROR", .min_width = 32},
                  {.heading = "HOST", .min_width = 12, .optional = true},
                  {.heading = "RELEASE", .min_width = 12, .optional = true}},
      .fetch = [&](int size, const std::string& from) -> absl::StatusOr<ListPage> {
        auto request = options.NewRequest<v1::ListReportsRequest>(settings);
        request.set_reverse(options.reverse);
        request.set_page_size(size);
        request.set_page(from);
        TREEFALL_ASSIGN(const auto response, client.Call<v1::ListReportsResponse>(request));
        ListPage page{.next = response.next_page()};
        for (const v1::ReportSummary& report : response.reports()) {
          page.items.push_back(ItemOf(report, options, console));
        }
        return page;
      }};
  return PrintListing(listing, options, settings, console);
}

}  // namespace

Command ReportsCommand() {
  const auto options = std::make_shared<ListOptions>();
  return {
      .name = "reports",
      .summary = "List reports, newest first",
      .details = "A report is one failure of one process. `treefall show` prints it whole.",
      .examples = {{"treefall reports --limit 10", "The last ten failures"},
                   {"treefall reports issue:3f9a --reverse --limit 1", "An issue's first report"},
                   {"treefall reports '\"connection refused\" since:2h -host:web-1' --json",
                    "A phrase, lately, on any host but one"}},
      .flags = options->Flags(),
      .query = &options->query,
      .run = WithOptions(ListReports, options),
  };
}

}  // namespace treefall::cli
