// The help texts, and the marking of a bad query term. Only the daemon parses queries.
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

// The text of `treefall COMMAND --help`. `flags` are the command's own flags and the shared ones.
std::string CommandHelp(const Command& command, const std::vector<Flag>& flags);

// A field of the query language, as the help and shell completion present it.
struct QueryField {
  // What a term starts with: "is:", or "tag.".
  std::string start;
  // What the help calls the term's value.
  std::string rest;
  std::string help;
  // The values that completion offers.
  std::vector<std::string> values;
};

std::vector<QueryField> QueryFields();

// Returns two lines of at most `width` cells: the query, or the part of it around `term`, and
// carets under the term.
std::vector<TextLine> MarkTerm(std::string_view query, const v1::QueryError& term, int width);

}  // namespace treefall::cli
