// What the commands that select and list reports or issues share: flags, paging and tables.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "ui-cli/command_line/command.h"
#include "ui-cli/terminal/table.h"

namespace treefall::cli {

// Which reports or issues a command is about.
struct Selection {
  std::string query;
  bool all_projects = false;

  Flag AllProjectsFlag();
  // The project to ask for; empty for all.
  std::string Project(const Settings& settings) const;
  // Returns a message that no `noun` was found, with what to try.
  std::string EmptyResultAdvice(const std::string& noun, const Settings& settings) const;

  template <typename Request>
  Request NewRequest(const Settings& settings) const {
    Request request;
    request.set_project(Project(settings));
    request.set_query(query);
    return request;
  }
};

// The flags of the commands that list things a page at a time.
struct ListOptions : Selection {
  int limit = 50;
  std::optional<std::string> page;
  bool reverse = false;
  bool json = false;

  std::vector<Flag> Flags();
};

Flag LimitFlag(int& limit);
Flag JsonFlag(bool& json);

// One item of a list. Only `json` or `rows` is needed, as `ListOptions::json` chooses.
struct ListItem {
  std::string project;
  std::string json;
  // The item's lines in the table.
  std::vector<std::vector<TextLine>> rows;
};

struct ListPage {
  std::vector<ListItem> items;
  // Empty on the last page.
  std::string next;
};

struct Listing {
  // What is listed, such as "issue".
  std::string noun;
  // The first column is the id. A project column is inserted after it if other projects are listed.
  std::vector<Column> columns;
  // Fetches up to `size` items, or the daemon's maximum for 0. `page` is the previous page's
  // `next`.
  std::function<absl::StatusOr<ListPage>(int size, const std::string& page)> fetch;
  // May return a better message for an empty table than EmptyResultAdvice().
  std::function<std::optional<std::string>()> explain_empty;
};

// Pages through a list and prints it as a table or as JSON lines. On standard error, it says how to
// continue if the limit cut the list, and what to try if the table is empty. Returns the exit
// status.
absl::StatusOr<int> PrintListing(const Listing& listing, const ListOptions& options,
                                 const Settings& settings, Console& console);

}  // namespace treefall::cli
