#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "ui-cli/command_line/command_line.h"
#include "ui-cli/command_line/query_help.h"
#include "ui-cli/completion/completion.h"

namespace treefall::cli {
namespace {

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

// Colons and brackets part the fields of a specification.
std::string Escaped(const std::string& text) {
  return absl::StrReplaceAll(text, {{":", "\\:"}, {"[", "\\["}, {"]", "\\]"}});
}

// What completes a flag's value. A space only names it.
std::string ActionOf(const Flag& flag) {
  if (flag.IsPath()) return "_files";
  return flag.choices.empty() ? " " : "(" + absl::StrJoin(flag.choices, " ") + ")";
}

// The arguments of `_arguments`, each on a line of its own.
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
      const char* joint = value.empty() ? "" : name.size() == 2 ? "+" : "=";
      add(absl::StrCat(name, joint, "[", Escaped(flag.help), "]", value));
    }
  }
  add("--help[Print the help]");
  return out;
}

}  // namespace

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

}  // namespace treefall::cli
