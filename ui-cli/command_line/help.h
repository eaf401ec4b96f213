#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "analysis/render/pretty/terminal_text.h"
#include "treefall/v1/query.pb.h"
#include "ui-cli/command_line/command.h"

namespace treefall::cli {

// The text of `treefall --help`.
std::string TopHelp(const std::vector<Command>& commands, const std::vector<Flag>& flags);

// The text of `treefall COMMAND --help`. `flags` are its own and the shared ones.
std::string CommandHelp(const Command& command, const std::vector<Flag>& flags);

struct QueryField {
  // What a term starts with: "is:", or "tag.".
  std::string start;
  // What the help calls the rest.
  std::string rest;
  std::string help;
  // For completion to offer.
  std::vector<std::string> values;
};

std::vector<QueryField> QueryFields();

// Two lines of at most `width` cells: the query, or the part around `term`, and a mark under that.
std::vector<TextLine> MarkTerm(std::string_view query, const v1::QueryError& term, int width);

}  // namespace treefall::cli
