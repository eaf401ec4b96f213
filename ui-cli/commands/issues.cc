// `treefall issues`, which lists issues.
#include <memory>

#include "absl/strings/str_cat.h"
#include "analysis/render/json/issue_json.h"
#include "analysis/render/pretty/page.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"
#include "ui-cli/terminal/cells.h"

namespace treefall::cli {
namespace {

constexpr int kSparklineCells = 12;
constexpr int kMinWidthForOneLine = 120;

struct IssuesOptions : ListOptions {
  std::optional<std::string> sort;
};

// On a narrow terminal each issue takes two lines, so that no column is lost. In a pipe it takes
// one.
bool IsStacked(const Console& console) {
  return console.is_terminal() && console.width() < kMinWidthForOneLine;
}

std::vector<Column> ColumnsFor(const Console& console, bool first_seen) {
  if (IsStacked(console)) {
    return {{.heading = "ISSUE"},
            {.heading = "ERROR", .min_width = 24},
            {.heading = "REPORTS", .right_aligned = true, .optional = true},
            {.heading = "ACTIVITY", .right_aligned = true, .optional = true}};
  }
  return {
      {.heading = "ISSUE"},
      {.heading = "STATUS", .optional = true},
      {.heading = "REPORTS", .right_aligned = true},
      {.heading = first_seen ? "FIRST SEEN" : "LAST SEEN", .right_aligned = true, .optional = true},
      {.heading = "ACTIVITY", .optional = true},
      {.heading = "ERROR", .min_width = 32},
      {.heading = "WHERE", .min_width = 16, .optional = true}};
}

ListItem RowsOf(const v1::Issue& issue, const Console& console, bool first_seen) {
  const TextLine id(Style::kAccent, issue.id());
  const TextLine status = StatusCell(issue.status());
  const TextLine reports(Style::kStrong, GroupDigits(issue.reports()));
  const TextLine seen =
      TimeCell(first_seen ? issue.first_seen_unix_nanos() : issue.last_seen_unix_nanos(), console);
  const TextLine activity = Sparkline(issue.activity(), kSparklineCells);
  const TextLine title = TitleCell(issue.type(), issue.message());
  const TextLine place = PlaceCell(issue, issue.file().substr(issue.file().rfind('/') + 1));
  if (!IsStacked(console)) {
    return {.project = issue.project(),
            .rows = {{id, status, reports, seen, activity, title, place}}};
  }
  const TextLine when =
      TextLine(Style::kFaint, first_seen ? "new " : "").Add(seen.In(Style::kFaint));
  return {.project = issue.project(),
          .rows = {{id, title, reports, activity},
                   {TextLine().PadTo(2).Add(status),
                    TextLine().PadTo(2).Add(place.In(Style::kFaint)),
                    {},
                    when}}};
}

v1::ListIssuesRequest::Order OrderOf(const IssuesOptions& options) {
  if (options.sort == "first-seen") return v1::ListIssuesRequest::ORDER_FIRST_SEEN;
  if (options.sort == "reports") return v1::ListIssuesRequest::ORDER_REPORTS;
  return v1::ListIssuesRequest::ORDER_LAST_SEEN;
}

// Explains an empty list if issues exist but were left out only because of their status.
std::optional<std::string> ExplainEmpty(const Client& client, v1::ListIssuesRequest request) {
  const bool everything = request.query().empty();
  request.set_query(request.query() + " is:all");
  request.set_page_size(1);
  const auto response = client.Call<v1::ListIssuesResponse>(request);
  if (!response.ok() || response->issues().empty()) return std::nullopt;
  return absl::StrCat(everything ? "no issue is unresolved" : "only issues of another status match",
                      "; add is:all to list them too");
}

absl::StatusOr<int> ListIssues(const IssuesOptions& options, const Settings& settings,
                               Console& console) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  auto request = options.NewRequest<v1::ListIssuesRequest>(settings);
  request.set_order(OrderOf(options));
  request.set_reverse(options.reverse);
  const bool first_seen = request.order() == v1::ListIssuesRequest::ORDER_FIRST_SEEN;
  uint64_t dropped = 0;
  const Listing listing{
      .noun = "issue",
      .columns = ColumnsFor(console, first_seen),
      .fetch = [&](int size, const std::string& from) -> absl::StatusOr<ListPage> {
        request.set_page_size(size);
        request.set_page(from);
        TREEFALL_ASSIGN(const auto response, client.Call<v1::ListIssuesResponse>(request));
        dropped = std::max(dropped, response.dropped_reports());
        ListPage page{.next = response.next_page()};
        for (const v1::Issue& issue : response.issues()) {
          page.items.push_back(options.json ? ListItem{.json = FormatJson(issue)}
                                            : RowsOf(issue, console, first_seen));
        }
        return page;
      },
      .explain_empty = [&] { return ExplainEmpty(client, request); }};
  absl::StatusOr<int> result = PrintListing(listing, options, settings, console);
  if (result.ok() && dropped > 0) {
    console.PrintMessage(absl::StrCat("not counted here: ", CountOf(dropped, "report"),
                                      " that agents dropped, as they do when a spool is full"));
  }
  return result;
}

}  // namespace

Command IssuesCommand() {
  const auto options = std::make_shared<IssuesOptions>();
  std::vector<Flag> flags = options->Flags();
  flags.insert(flags.begin(),
               {"--sort",
                "ORDER",
                "last-seen (the default), first-seen or reports; the latest or the most come first",
                &options->sort,
                {"last-seen", "first-seen", "reports"}});
  return {
      .name = "issues",
      .summary = "List distinct failures, last seen first",
      .details =
          "An issue gathers the reports of one failure. Only unresolved ones are listed, unless "
          "the query has an is: or an issue: term. Activity is over the query's time range, or "
          "the last 24 hours.",
      .examples = {{"treefall issues", "What is broken"},
                   {"treefall issues release:1.4.2 -type:TimeoutError --sort reports",
                    "The worst of one release, timeouts aside"},
                   {"treefall issues is:all --project shop --limit 0 --json",
                    "Every issue of one project, for a script"}},
      .flags = flags,
      .query = &options->query,
      .run = WithOptions(ListIssues, options),
  };
}

}  // namespace treefall::cli
