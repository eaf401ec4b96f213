// `treefall stats`, which counts reports by a field.
#include <algorithm>
#include <memory>

#include "absl/strings/ascii.h"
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

constexpr int kBarCells = 24;

struct StatsOptions : Selection {
  std::optional<std::string> by;
  std::optional<std::string> sort;
  bool reverse = false;
  int limit = 50;
  bool json = false;
};

// Sorts all the counts as requested, and then applies the limit.
void Reorder(const StatsOptions& options, v1::GetStatsResponse& stats) {
  auto& counts = *stats.mutable_counts();
  const auto precedes = [&](const v1::Count* a, const v1::Count* b) {
    if (options.sort == "reports" && a->reports() != b->reports())
      return a->reports() > b->reports();
    return a->value() < b->value();
  };
  if (options.sort) std::sort(counts.pointer_begin(), counts.pointer_end(), precedes);
  if (options.reverse) std::reverse(counts.pointer_begin(), counts.pointer_end());
  stats.set_more(options.limit > 0 && counts.size() > options.limit);
  if (stats.more()) counts.DeleteSubrange(options.limit, counts.size() - options.limit);
}

std::string TableOf(const v1::GetStatsResponse& stats, const std::string& by,
                    const Console& console) {
  uint64_t highest = 0;
  for (const v1::Count& count : stats.counts()) highest = std::max(highest, count.reports());
  std::vector<std::vector<TextLine>> rows;
  for (const v1::Count& count : stats.counts()) {
    rows.push_back({ValueCell(count),
                    {Style::kStrong, GroupDigits(count.reports())},
                    ShareCell(count.reports(), stats.reports()),
                    Bar(count.reports(), highest, kBarCells)});
  }
  return FormatTable({{.heading = absl::AsciiStrToUpper(by), .min_width = 32},
                      {.heading = "REPORTS", .right_aligned = true},
                      {.heading = "SHARE", .right_aligned = true, .optional = true},
                      {.optional = true}},
                     rows, console.width(), console.color());
}

absl::StatusOr<int> Count(const StatsOptions& options, const Settings& settings, Console& console) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  const bool reordered = options.sort || options.reverse;
  auto request = options.NewRequest<v1::GetStatsRequest>(settings);
  request.set_by(*options.by);
  request.set_limit(reordered ? 0 : options.limit);
  TREEFALL_ASSIGN(auto stats, client.Call<v1::GetStatsResponse>(request));
  if (reordered) Reorder(options, stats);

  std::string text;
  if (options.json) {
    for (const v1::Count& count : stats.counts()) text += FormatJson(count) + "\n";
  } else if (stats.counts().empty()) {
    console.PrintMessage(options.EmptyResultAdvice("report", settings));
  } else {
    text = TableOf(stats, *options.by, console);
  }
  TREEFALL_TRY(console.Write(text));
  if (stats.more()) {
    console.PrintMessage(absl::StrCat("there are more than the ",
                                      CountOf(stats.counts_size(), "value"),
                                      " listed; --limit 0 lists all"));
  }
  return kExitSuccess;
}

}  // namespace

Command StatsCommand() {
  const auto options = std::make_shared<StatsOptions>();
  return {
      .name = "stats",
      .summary = "Count reports by host, release or another field",
      .details =
          "The most frequent values come first, or the latest days and hours, which are in UTC. A "
          "report counts once for each type and each issue that it has.",
      .examples = {{"treefall stats issue:3f9a --by host", "One bad machine, or all of them?"},
                   {"treefall stats since:24h --by hour --reverse", "When it began"},
                   {"treefall stats --by tag.route", "Which routes fail"}},
      .flags = {{"--by",
                 "FIELD",
                 "release, environment, host, project, type, issue, level, day, hour or tag.NAME",
                 &options->by,
                 {"release", "environment", "host", "project", "type", "issue", "level", "day",
                  "hour", "tag."},
                 true},
                {"--sort",
                 "ORDER",
                 "reports (the most first) or value",
                 &options->sort,
                 {"reports", "value"}},
                {"-r,--reverse", "", "List in the opposite order", &options->reverse},
                LimitFlag(options->limit),
                options->AllProjectsFlag(),
                JsonFlag(options->json)},
      .query = &options->query,
      .run = WithOptions(Count, options),
  };
}

}  // namespace treefall::cli
