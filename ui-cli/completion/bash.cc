#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "ui-cli/command_line/command_line.h"
#include "ui-cli/command_line/query_help.h"
#include "ui-cli/completion/completion.h"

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

// The arms of the `case` for one command: one for each flag with a value, and one for all else.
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

}  // namespace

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

}  // namespace treefall::cli
