#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "ui-cli/command.h"
#include "ui-cli/table.h"

namespace treefall::cli {

// The flags of every command that lists things.
struct ListOptions {
  int limit = 50;
  bool json = false;
  bool all_projects = false;

  std::vector<Flag> Flags();
  // The project to ask for; empty for all.
  std::string Project(const Settings& settings) const;
};

// One thing in a list. Only the form that `ListOptions::json` chooses needs to be filled in.
struct ListItem {
  std::string project;
  std::string json;
  std::vector<TextLine> cells;
};

struct ListPage {
  std::vector<ListItem> items;
  // Empty on the last page.
  std::string next;
};

struct Listing {
  // What is listed, such as "issue".
  std::string noun;
  // The first is the id. A column for the project follows it where all projects are listed.
  std::vector<Column> columns;
  // Asks for up to `size` items, 0 for as many as the daemon gives, from the `next` of a page.
  std::function<absl::StatusOr<ListPage>(int size, const std::string& page)> fetch;
};

// Pages through a list and prints it, as a table or as JSON lines. Says on standard error when the
// limit cut it, and what to do about a table with nothing in it.
absl::Status PrintListing(const Listing& listing, const ListOptions& options,
                          const Settings& settings, Console& console);

// A time in a table: its age on a terminal, else the time itself, which stays true in a file.
TextLine TimeCell(int64_t unix_nanos, const Console& console);

// A type and a message in a table.
TextLine TitleCell(const std::string& type, const std::string& message);

}  // namespace treefall::cli
