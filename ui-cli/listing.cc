#include "ui-cli/listing.h"

#include "absl/strings/str_cat.h"
#include "absl/time/clock.h"
#include "absl/time/time.h"
#include "analysis/render/pretty/page.h"

namespace treefall::cli {
namespace {

std::string Age(absl::Duration age) {
  if (age < absl::Minutes(1)) return absl::StrCat(absl::ToInt64Seconds(age), "s ago");
  if (age < absl::Hours(1)) return absl::StrCat(absl::ToInt64Minutes(age), "m ago");
  if (age < absl::Hours(48)) return absl::StrCat(absl::ToInt64Hours(age), "h ago");
  return absl::StrCat(absl::ToInt64Hours(age) / 24, "d ago");
}

std::string AdviceForNone(const std::string& noun, const std::string& project) {
  return absl::StrCat("no ", noun, "s", project.empty() ? "" : " in project '" + project + "'",
                      "; `treefall run -- python app.py` reports a program's failures",
                      project.empty() ? "" : ", and --all-projects looks in every project");
}

}  // namespace

std::vector<Flag> ListOptions::Flags() {
  return {
      {"-n,--limit", "N", absl::StrCat("List at most N; 0 lists all (default ", limit, ")"),
       &limit},
      {"--all-projects", "", "List every project, not one (default: the project `default`)",
       &all_projects},
      {"--json", "", "Print one JSON object a line", &json},
  };
}

std::string ListOptions::Project(const Settings& settings) const {
  if (all_projects) return "";
  const std::string named = settings.Project();
  return named.empty() ? "default" : named;
}

absl::Status PrintListing(const Listing& listing, const ListOptions& options,
                          const Settings& settings, Console& console) {
  std::vector<std::vector<TextLine>> rows;
  int64_t count = 0;
  std::string next;
  do {
    absl::StatusOr<ListPage> page =
        listing.fetch(options.limit == 0 ? 0 : options.limit - count, next);
    if (!page.ok()) return page.status();
    count += std::ssize(page->items);
    next = page->next;
    for (ListItem& item : page->items) {
      if (options.json) {
        if (absl::Status written = console.Write(item.json + "\n"); !written.ok()) return written;
        continue;
      }
      auto& row = rows.emplace_back(std::move(item.cells));
      if (options.all_projects) row.insert(row.begin() + 1, TextLine(Style::kPlain, item.project));
    }
  } while (!next.empty() && (options.limit == 0 || count < options.limit));

  if (!rows.empty()) {
    std::vector<Column> columns = listing.columns;
    if (options.all_projects) columns.insert(columns.begin() + 1, {"PROJECT", false, 8});
    const std::string table = FormatTable(columns, rows, console.width(), console.color());
    if (absl::Status written = console.Write(table); !written.ok()) return written;
  } else if (!options.json) {
    console.Tell(AdviceForNone(listing.noun, options.Project(settings)));
  }
  if (!next.empty()) {
    console.Tell(absl::StrCat("there are more than the ", CountOf(count, listing.noun),
                              " listed; --limit 0 lists all"));
  }
  return absl::OkStatus();
}

TextLine TimeCell(int64_t unix_nanos, const Console& console) {
  const absl::Time time = absl::FromUnixNanos(unix_nanos);
  const absl::Duration age = absl::Now() - time;
  // A sender's clock may be ahead of this one.
  if (console.is_terminal() && age > -absl::Minutes(1)) {
    return {Style::kPlain, Age(std::max(age, absl::ZeroDuration()))};
  }
  return {Style::kPlain, absl::FormatTime("%Y-%m-%dT%H:%M:%SZ", time, absl::UTCTimeZone())};
}

TextLine TitleCell(const std::string& type, const std::string& message) {
  return TextLine(Style::kError, type)
      .Add(Style::kPlain, type.empty() || message.empty() ? "" : ": ")
      .Add(Style::kPlain, message);
}

}  // namespace treefall::cli
