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
  // Says that no `noun` was found, and what to try.
  std::string AdviceForNone(const std::string& noun, const Settings& settings) const;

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

// One thing in a list. Only the form that `ListOptions::json` chooses needs to be filled in.
struct ListItem {
  std::string project;
  std::string json;
  // Its lines in the table.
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
  // The first is the id. A column for the project follows it where other projects are listed.
  std::vector<Column> columns;
  // Asks for up to `size` items, 0 for as many as the daemon gives, from the `next` of a page.
  std::function<absl::StatusOr<ListPage>(int size, const std::string& page)> fetch;
  // What to say of a table with nothing in it, if there is better than AdviceForNone().
  std::function<std::optional<std::string>()> explain_none;
};

// Pages through a list and prints it, as a table or as JSON lines. Says on standard error how to go
// on when the limit cut it, and what to do about an empty table. Returns the exit status.
absl::StatusOr<int> PrintListing(const Listing& listing, const ListOptions& options,
                                 const Settings& settings, Console& console);

}  // namespace treefall::cli
