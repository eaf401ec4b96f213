#include "ui-cli/commands/listing.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "analysis/render/pretty/page.h"
#include "common/status_macros.h"

namespace treefall::cli {
namespace {

std::string TableOf(std::vector<Column> columns, std::vector<ListItem> items,
                    const std::string& asked_project, const Console& console) {
  const bool with_project = std::ranges::any_of(
      items, [&](const ListItem& item) { return item.project != asked_project; });
  if (with_project) columns.insert(columns.begin() + 1, {.heading = "PROJECT", .min_width = 8});
  std::vector<std::vector<TextLine>> rows;
  for (ListItem& item : items) {
    for (std::vector<TextLine>& row : item.rows) {
      if (with_project) row.emplace(row.begin() + 1, Style::kPlain, item.project);
      item.project.clear();
      rows.push_back(std::move(row));
    }
  }
  return FormatTable(columns, rows, console.width(), console.color());
}

}  // namespace

Flag Selection::AllProjectsFlag() {
  return {"--all-projects", "", "Look in every project, not one (default: the project `default`)",
          &all_projects};
}

std::string Selection::Project(const Settings& settings) const {
  if (all_projects) return "";
  const std::string named = settings.Project();
  return named.empty() ? "default" : named;
}

std::string Selection::EmptyResultAdvice(const std::string& noun, const Settings& settings) const {
  const bool one_project = !all_projects && query.find("project:") == std::string::npos;
  const std::string where = one_project ? " in project '" + Project(settings) + "'" : "";
  if (!query.empty()) return absl::StrCat("no ", noun, where, " matches the query");
  return absl::StrCat("no ", noun, "s", where,
                      "; `treefall run -- python app.py` reports a program's failures",
                      one_project ? ", and --all-projects looks in every project" : "");
}

Flag LimitFlag(int& limit) {
  return {"-n,--limit", "N", absl::StrCat("Print at most N; 0 prints all (default ", limit, ")"),
          &limit};
}

Flag JsonFlag(bool& json) { return {"--json", "", "Print one JSON object a line", &json}; }

std::vector<Flag> ListOptions::Flags() {
  return {
      {"-r,--reverse", "", "List in the opposite order", &reverse},
      LimitFlag(limit),
      {"--page", "MARK", "Go on from where a list was cut, as that list said", &page},
      AllProjectsFlag(),
      JsonFlag(json),
  };
}

absl::StatusOr<int> PrintListing(const Listing& listing, const ListOptions& options,
                                 const Settings& settings, Console& console) {
  const std::string mark = options.page.value_or("");
  if (mark.size() % 2 != 0 || !std::ranges::all_of(mark, absl::ascii_isxdigit)) {
    return UsageError(
        console, absl::StrCat("--page takes the mark that a cut list ends with, not '", mark, "'"));
  }
  std::vector<ListItem> items;
  int64_t count = 0;
  std::string next = absl::HexStringToBytes(mark);
  do {
    TREEFALL_ASSIGN(ListPage page,
                    listing.fetch(options.limit == 0 ? 0 : options.limit - count, next));
    count += std::ssize(page.items);
    next = page.next;
    for (ListItem& item : page.items) {
      if (!options.json) {
        items.push_back(std::move(item));
      } else
        TREEFALL_TRY(console.Write(item.json + "\n"));
    }
  } while (!next.empty() && (options.limit == 0 || count < options.limit));

  if (!items.empty()) {
    const std::string table =
        TableOf(listing.columns, std::move(items), options.Project(settings), console);
    TREEFALL_TRY(console.Write(table));
  } else if (!options.json) {
    const std::optional<std::string> better =
        listing.explain_empty ? listing.explain_empty() : std::nullopt;
    console.PrintMessage(better.value_or(options.EmptyResultAdvice(listing.noun, settings)));
  }
  if (!next.empty()) {
    console.PrintMessage(absl::StrCat("there are more than the ", CountOf(count, listing.noun),
                                      " listed; --limit 0 lists all, and this the next: --page ",
                                      absl::BytesToHexString(next)));
  }
  return kExitSuccess;
}

}  // namespace treefall::cli
