#include <memory>

#include "absl/strings/str_cat.h"
#include "analysis/render/json/issue_json.h"
#include "analysis/render/pretty/page.h"
#include "ui-cli/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/listing.h"

namespace treefall::cli {
namespace {

TextLine PlaceCell(const v1::Issue& issue) {
  TextLine place(Style::kPlain, issue.file().substr(issue.file().rfind('/') + 1));
  if (issue.has_line()) place.Add(Style::kPlain, absl::StrCat(":", issue.line()));
  if (!issue.function().empty()) place.Add(Style::kFaint, " in " + issue.function());
  return place;
}

ListItem ItemOf(const v1::Issue& issue, const ListOptions& options, const Console& console) {
  if (options.json) return {.json = FormatJson(issue)};
  return {.project = issue.project(),
          .cells = {{Style::kAccent, issue.id()},
                    {Style::kStrong, GroupDigits(issue.reports())},
                    TimeCell(issue.last_seen_unix_nanos(), console),
                    TitleCell(issue.type(), issue.message()),
                    PlaceCell(issue)}};
}

absl::StatusOr<int> ListIssues(const ListOptions& options, const Settings& settings,
                               Console& console) {
  const absl::StatusOr<Client> client = Client::Create(settings);
  if (!client.ok()) return client.status();
  uint64_t dropped = 0;
  const Listing listing{
      .noun = "issue",
      .columns = {{.heading = "ISSUE"},
                  {.heading = "REPORTS", .right_aligned = true},
                  {.heading = "LAST SEEN", .right_aligned = true, .optional = true},
                  {.heading = "ERROR", .least_width = 32},
                  {.heading = "WHERE", .least_width = 16, .optional = true}},
      .fetch = [&](int size, const std::string& from) -> absl::StatusOr<ListPage> {
        v1::ListIssuesRequest request;
        request.set_project(options.Project(settings));
        request.set_page_size(size);
        request.set_page(from);
        const absl::StatusOr<v1::ListIssuesResponse> response = client->ListIssues(request);
        if (!response.ok()) return response.status();
        dropped = std::max(dropped, response->dropped_reports());
        ListPage page{.next = response->next_page()};
        for (const v1::Issue& issue : response->issues()) {
          page.items.push_back(ItemOf(issue, options, console));
        }
        return page;
      }};
  if (absl::Status printed = PrintListing(listing, options, settings, console); !printed.ok()) {
    return printed;
  }
  if (dropped > 0) {
    console.Tell(absl::StrCat("not counted here: ", CountOf(dropped, "report"),
                              " that agents dropped, as they do when a spool is full"));
  }
  return kExitSuccess;
}

}  // namespace

Command IssuesCommand() {
  const auto options = std::make_shared<ListOptions>();
  return {
      .name = "issues",
      .summary = "List distinct failures, last seen first",
      .details =
          "An issue gathers the reports of one failure. `treefall show` takes its id, or "
          "the first few digits of it.",
      .examples = {{"treefall issues", "What is broken"},
                   {"treefall issues --project shop --limit 0 --json",
                    "Every issue of one project, for a script"}},
      .flags = options->Flags(),
      .run = [options](const Settings& settings,
                       Console& console) { return ListIssues(*options, settings, console); },
  };
}

}  // namespace treefall::cli
