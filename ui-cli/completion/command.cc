#include "ui-cli/completion/completion.h"

#include <memory>

#include "ui-cli/commands/commands.h"

namespace treefall::cli {

Command CompletionCommand() {
  const auto shell = std::make_shared<std::optional<std::string>>();
  return {
      .name = "completion",
      .summary = "Print a shell's completion script",
      .details = "It completes commands, flags, their choices, and the fields of a query.",
      .examples = {{"source <(treefall completion bash)", "In ~/.bashrc"},
                   {"source <(treefall completion zsh)", "In ~/.zshrc, after compinit"}},
      .flags = {{"SHELL", "SHELL", "bash or zsh", shell.get(), {"bash", "zsh"}, true}},
      .uses_daemon = false,
      .run = [shell](const Settings&, Console& console) -> absl::StatusOr<int> {
        const auto script = *shell == "bash" ? BashCompletion : ZshCompletion;
        if (absl::Status written = console.Write(script(AllCommands())); !written.ok()) {
          return written;
        }
        return kExitSuccess;
      },
  };
}

}  // namespace treefall::cli
