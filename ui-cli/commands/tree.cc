// `treefall tree`, which prints the joint tree of many tracebacks.
#include <memory>

#include "analysis/render/json/json_format.h"
#include "analysis/render/pretty/tree_view.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"

namespace treefall::cli {
namespace {

struct TreeOptions {
  std::vector<std::string> ids;
  bool json = false;
  bool all_frames = false;
};

absl::StatusOr<int> Tree(const TreeOptions& options, const Settings& settings, Console& console) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  v1::GetTreeRequest request;
  request.set_project(settings.Project());
  for (const std::string& id : options.ids) request.add_ids(id);
  TREEFALL_ASSIGN(const auto response, client.Call<v1::GetTreeResponse>(request));

  const PrettyFormatOptions pretty{
      .width = console.wrap_width(), .color = console.color(), .all_frames = options.all_frames};
  TREEFALL_TRY(console.Write(options.json ? FormatJsonLines(response.tree())
                                          : FormatTree(response.tree(), pretty)));
  return kExitSuccess;
}

}  // namespace

Command TreeCommand() {
  const auto options = std::make_shared<TreeOptions>();
  return {
      .name = "tree",
      .summary = "Merge tracebacks into one tree of the paths that failed",
      .details =
          "An issue stands for all of its reports. A frame that tracebacks share appears once, and "
          "each branch counts the exceptions that it leads to. Members of a group that were "
          "captured one by one join up again.",
      .examples = {{"treefall tree 3f9a", "Every path that led to this issue"},
                   {"treefall tree $(treefall reports since:1h --json | jq -r .id)",
                    "The latest failures of the past hour, together"},
                   {"treefall tree 3f9a --json | jq 'select(.type)'",
                    "Its exceptions and their counts, for a script"}},
      .flags = {{"ID", "ID...", "A report's or an issue's id, or a unique prefix", &options->ids},
                {"--json", "", "Print one JSON object a node", &options->json},
                {"--all-frames", "", "Unfold library frames and groups of one",
                 &options->all_frames}},
      .run = WithOptions(Tree, options),
  };
}

}  // namespace treefall::cli
