// `treefall completion`, which prints a script that completes commands, flags, choices and query
// fields. A value that the help calls FILE, FOLDER or PATH completes as a path.
#include <memory>
#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "common/status_macros.h"
#include "ui-cli/command_line/command_line.h"
#include "ui-cli/command_line/help.h"
#include "ui-cli/commands/commands.h"

namespace treefall::cli {
namespace {

constexpr const char* kBashScript =
    R"script(# Completion of treefall for bash: source <(treefall completion bash)
_treefall() {
  # COMP_WORDS is also split at each colon, so the line is split anew.
  local line=${COMP_LINE:0:COMP_POINT} words word command='' previous='' current=''
  read -ra words <<<"$line"
  if [[ $line != *[[:space:]] ]]; then
    current=${words[-1]#[\"\']}
    unset 'words[-1]'
  fi
  for word in "${words[@]:1}"; do
    [[ -n $command || $word == -* || ' @VALUED@ ' == *" $previous "* ]] || command=$word
    previous=$word
  done
  if [[ $current == --*=* ]]; then
    previous=${current%%=*}
    current=${current#*=}
  fi

  local kind='' flags='' choices='' sign=''
  case "$command $previous" in
@CASES@  esac
  COMPREPLY=()
  if [[ $kind == program && ($previous == -- || $previous == "$command") && $current != -* ]]; then
    mapfile -t COMPREPLY < <(compgen -c -- "$current")
    return
  elif [[ $kind == path || ($kind == program && $current != -*) ]]; then
    compopt -o default 2>/dev/null
    return 0
  elif [[ $current == - || $current == --* || ($current == -* && $kind != query) ]]; then
    choices=$flags
  elif [[ $kind == query ]]; then
    [[ $current == -* ]] && sign=-
    choices='@FIELDS@'
    [[ $current == *:* ]] && choices='@TERMS@'
  fi

  # A reply replaces $2, which starts after a colon, or at an open quote.
  local replaced=${2-$current}
  for word in $choices; do
    word=$sign$word
    [[ $word == "$current"* ]] && COMPREPLY+=("$replaced${word:${#current}}")
  done
  [[ ${#COMPREPLY[@]} == 1 && ${COMPREPLY[0]} == *[:.] ]] && compopt -o nospace 2>/dev/null
  return 0
}
complete -F _treefall treefall
)script";

// Returns the `case` arms for one command: one for each flag that takes a value, and a default.
std::string Cases(const std::string& name, const std::vector<Flag>& flags, const char* kind,
                  std::vector<std::string> choices) {
  std::string cases;
  std::vector<std::string> long_names;
  for (const Flag& flag : flags) {
    if (flag.IsPositional()) {
      choices = flag.choices;
      continue;
    }
    const std::vector<std::string> names = absl::StrSplit(flag.names, ',');
    long_names.push_back(names.back());
    if (flag.value.empty()) continue;
    absl::StrAppend(
        &cases, "    '", name, " ", absl::StrJoin(names, "' | '" + name + " "), "') ",
        flag.IsPath() ? "kind=path" : "choices='" + absl::StrJoin(flag.choices, " ") + "'",
        " ;;\n");
  }
  return absl::StrCat(cases, "    '", name, " '*) kind='", kind, "' choices='",
                      absl::StrJoin(choices, " "), "' flags='", absl::StrJoin(long_names, " "),
                      " --help' ;;\n");
}

std::string BashCompletion(const std::vector<Command>& commands) {
  Settings unused_settings;
  bool unused_version = false;
  const std::vector<Flag> top_flags = TopFlags(unused_settings, unused_version);
  std::vector<std::string> valued, names, fields, terms;
  for (const Flag& flag : top_flags) {
    if (!flag.value.empty()) valued.push_back(flag.names);
  }
  std::string cases;
  for (const Command& command : commands) {
    names.push_back(command.name);
    const char* kind = command.query != nullptr     ? "query"
                       : command.program != nullptr ? "program"
                                                    : "";
    cases += Cases(command.name, FlagsOf(command, unused_settings), kind, {});
  }
  cases += Cases("", top_flags, "", names);
  for (const QueryField& field : QueryFields()) {
    fields.push_back(field.start);
    for (const std::string& value : field.values) terms.push_back(field.start + value);
  }
  return absl::StrReplaceAll(kBashScript, {{"@VALUED@", absl::StrJoin(valued, " ")},
                                           {"@CASES@", cases},
                                           {"@FIELDS@", absl::StrJoin(fields, " ")},
                                           {"@TERMS@", absl::StrJoin(terms, " ")}});
}

constexpr const char* kZshScript = R"script(#compdef treefall
# Completion of treefall for zsh. After compinit: source <(treefall completion zsh)
_treefall_query() {
  [[ $PREFIX == (-|--*) ]] && return 1
  compset -P '* '
  compset -P -
  local -a fields=(@FIELDS@
  )
@VALUES@  _describe -t fields field fields -S ''
}

_treefall_program() {
  local dashes=$words[(i)--]
  ((dashes < CURRENT)) && compset -n $((dashes + 1))
  _normal
}

_treefall() {
  local curcontext=$curcontext state state_descr line
  local -A opt_args
  local -a commands=(@COMMANDS@
  )
  _arguments -C@TOP_FLAGS@ \
    '1:command:{_describe -t commands command commands}' \
    '*::argument:->arguments' && return
  [[ $state == arguments ]] || return
  case $words[1] in
@CASES@  esac
}

if [[ $funcstack[1] == _treefall ]]; then
  _treefall "$@"
else
  compdef _treefall treefall
fi
)script";

std::string Quoted(const std::string& text) {
  return "'" + absl::StrReplaceAll(text, {{"'", "'\\''"}}) + "'";
}

// Colons and brackets separate the fields of a zsh specification.
std::string Escaped(const std::string& text) {
  return absl::StrReplaceAll(text, {{":", "\\:"}, {"[", "\\["}, {"]", "\\]"}});
}

// Returns the action that completes a flag's value. A space shows only the value's name.
std::string ActionOf(const Flag& flag) {
  if (flag.IsPath()) return "_files";
  return flag.choices.empty() ? " " : "(" + absl::StrJoin(flag.choices, " ") + ")";
}

// Returns the arguments of `_arguments`, one on each line.
std::string Specifications(const std::vector<Flag>& flags, const std::string& indent) {
  std::string out;
  const auto add = [&](const std::string& text) { out += " \\\n" + indent + Quoted(text); };
  for (const Flag& flag : flags) {
    const std::string value =
        flag.value.empty() ? "" : absl::StrCat(":", Escaped(flag.value), ":", ActionOf(flag));
    if (flag.IsPositional()) {
      add((flag.value.ends_with("...") ? "*" : "1") + value);
      continue;
    }
    for (const absl::string_view name : absl::StrSplit(flag.names, ',')) {
      const char* separator = value.empty() ? "" : name.size() == 2 ? "+" : "=";
      add(absl::StrCat(name, separator, "[", Escaped(flag.help), "]", value));
    }
  }
  add("--help[Print the help]");
  return out;
}

std::string ZshCompletion(const std::vector<Command>& commands) {
  Settings unused_settings;
  bool unused_version = false;
  std::string names, cases, fields, values;
  for (const Command& command : commands) {
    names += "\n    " + Quoted(command.name + ":" + command.summary);
    absl::StrAppend(&cases, "    ", command.name, ") _arguments",
                    Specifications(FlagsOf(command, unused_settings), "      "),
                    command.query != nullptr ? " '*:query:_treefall_query'" : "",
                    command.program != nullptr ? " '*::program:_treefall_program'" : "", " ;;\n");
  }
  for (const QueryField& field : QueryFields()) {
    fields += "\n    " + Quoted(Escaped(field.start) + ":" + field.help);
    if (field.values.empty()) continue;
    absl::StrAppend(&values, "  compset -P ", field.start, " && { compadd -V values -- ",
                    absl::StrJoin(field.values, " "), "; return }\n");
  }
  const std::string top_flags = Specifications(TopFlags(unused_settings, unused_version), "    ");
  return absl::StrReplaceAll(kZshScript, {{"@FIELDS@", fields},
                                          {"@VALUES@", values},
                                          {"@COMMANDS@", names},
                                          {"@TOP_FLAGS@", top_flags},
                                          {"@CASES@", cases}});
}

}  // namespace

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
        TREEFALL_TRY(console.Write(script(AllCommands())));
        return kExitSuccess;
      },
  };
}

}  // namespace treefall::cli
