// `treefall issue`, which describes issues in full.
#include <memory>
#include <utility>

#include "analysis/render/json/issue_json.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"
#include "ui-cli/terminal/issue_view.h"

namespace treefall::cli {
namespace {

struct IssueOptions {
  std::vector<std::string> ids;
  bool json = false;
};

absl::StatusOr<int> DescribeIssues(const IssueOptions& options, const Settings& settings,
                                   Console& console) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  int exit_status = kExitSuccess;
  std::string gap;
  for (const std::string& id : options.ids) {
    v1::GetIssueRequest request;
    request.set_project(settings.Project());
    request.set_id(id);
    const auto details = client.Call<v1::GetIssueResponse>(request);
    if (absl::IsNotFound(details.status()) || absl::IsInvalidArgument(details.status())) {
      console.PrintMessage(std::string(details.status().message()));
      exit_status = kExitFailure;
      continue;
    }
    if (!details.ok()) return details.status();
    const std::string text = options.json
                                 ? FormatJson(*details) + "\n"
                                 : std::exchange(gap, "\n\n") + FormatIssue(*details, console);
    TREEFALL_TRY(console.Write(text));
  }
  return exit_status;
}

}  // namespace

Command IssueCommand() {
  const auto options = std::make_shared<IssueOptions>();
  return {
      .name = "issue",
      .summary = "Describe an issue: its key, messages, spread and history",
      .details =
          "The key is what makes reports one issue. A report's id stands for its first issue.",
      .examples = {{"treefall issue 3f9a", "Since when, where and how often it happens"},
                   {"treefall issue 3f9a --json | jq .hosts", "Its reports by host, for a script"}},
      .flags = {{"ID", "ID...", "An issue's or a report's id, or a unique prefix", &options->ids},
                JsonFlag(options->json)},
      .run = WithOptions(DescribeIssues, options),
  };
}

}  // namespace treefall::cli
