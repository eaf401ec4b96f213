#include "ui-cli/command_line/help.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "analysis/render/pretty/terminal_text.h"

namespace treefall::cli {
namespace {

constexpr int kWidth = 80;
constexpr int kTermWidth = 24;

// Prints `text` in a column that starts at `indent`, with `term` to the left of its first line.
void Describe(std::string_view term, int indent, std::string_view text, std::string& out) {
  for (const TextLine& line : TextLine(Style::kPlain, text).Wrapped(kWidth - indent)) {
    TextLine(Style::kPlain, term).PadTo(indent).Add(line).Print(false, out);
    term = "";
  }
}

void DescribeQueries(std::string& out) {
  out += "\nQuery:\n";
  Describe("  WORD, \"A PHRASE\"", kTermWidth, "In a type, message, file or function, in any case",
           out);
  for (const QueryField& field : QueryFields()) {
    Describe("  " + field.start + field.rest, kTermWidth, field.help, out);
  }
  Describe("  -TERM", kTermWidth, "Not this term", out);
  Describe("  TERM*", kTermWidth, "Any value that starts so", out);
}

void ListFlags(const std::vector<Flag>& flags, std::string& out) {
  out += "\nOptions:\n";
  for (const Flag& flag : flags) {
    const std::string names = absl::StrReplaceAll(flag.names, {{",", ", "}});
    Describe(absl::StrCat("  ", flag.IsPositional() ? "" : names + " ", flag.value, " "),
             kTermWidth, flag.help, out);
  }
  Describe("  -h, --help", kTermWidth, "Print this help", out);
}

void ListExamples(const std::vector<Example>& examples, std::string& out) {
  out += "\nExamples:\n";
  for (const Example& example : examples) {
    absl::StrAppend(&out, "  # ", example.effect, "\n  ", example.command, "\n");
  }
}

}  // namespace

std::string TopHelp(const std::vector<Command>& commands, const std::vector<Flag>& flags) {
  std::string out =
      "Runs programs under Treefall's agent, and reads their crash reports.\n\n"
      "Usage: treefall [OPTIONS] COMMAND ...\n\nCommands:\n";
  for (const Command& command : commands) {
    Describe("  " + command.name, kTermWidth, command.summary, out);
  }
  ListFlags(flags, out);
  ListExamples({{"treefall run -- python app.py", "Report a program's failures"},
                {"treefall issues", "See what is broken"},
                {"treefall show 3f9a", "Read the newest report of an issue"},
                {"treefall resolve 3f9a", "Mark it as fixed"}},
               out);
  out +=
      "\n`treefall COMMAND --help` describes a command. The exit status is 0 on success,\n"
      "1 on failure and 2 on a wrong call.\n";
  return out;
}

std::string CommandHelp(const Command& command, const std::vector<Flag>& flags) {
  std::string out =
      absl::StrCat(command.summary, ".\n\nUsage: treefall ", command.name, " [OPTIONS]");
  if (command.query != nullptr) out += " [QUERY]";
  for (const Flag& flag : flags) {
    if (flag.required && !flag.IsPositional()) absl::StrAppend(&out, " ", flag.names);
    if (flag.required || flag.IsPositional()) absl::StrAppend(&out, " ", flag.value);
  }
  out += command.program == nullptr ? "\n\n" : " -- PROGRAM [ARGUMENT...]\n\n";
  for (const absl::string_view paragraph : absl::StrSplit(command.details, '\n')) {
    Describe("", 0, std::string(paragraph), out);
  }
  if (command.query != nullptr) DescribeQueries(out);
  ListFlags(flags, out);
  ListExamples(command.examples, out);
  return out;
}

std::vector<QueryField> QueryFields() {
  const std::vector<std::string> ages = {"30m", "1h", "24h", "7d", "30d"};
  return {
      {"is:",
       "STATUS",
       "open, regressed, unresolved (those two), resolved, ignored or all",
       {"open", "regressed", "unresolved", "resolved", "ignored", "all"}},
      {"issue:", "ID", "In this issue"},
      {"type:", "NAME", "A leaf's type, with or without its module"},
      {"file:", "PATH", "A frame's file, or the end of its path"},
      {"function:", "NAME", "A frame's function"},
      {"release:", "NAME", "From this release"},
      {"environment:", "NAME", "From this environment"},
      {"host:", "NAME", "From this host"},
      {"project:", "NAME", "In this project"},
      {"tag.", "NAME:VALUE", "With this tag"},
      {"since:", "TIME", "From 90s, 30m, 2h, 7d or 2w ago, a date, or a time", ages},
      {"until:", "TIME", "Before that time, or to the end of that date", ages},
  };
}

std::vector<TextLine> MarkTerm(std::string_view query, const v1::QueryError& term, int width) {
  const size_t start = std::min<size_t>(term.start(), query.size());
  const size_t end = std::clamp<size_t>(term.end(), start, query.size());
  std::string_view before = query.substr(0, start);
  TextLine line(Style::kPlain, "  ");
  const int term_ends = line.width() + TextLine(Style::kPlain, query.substr(0, end)).width();
  if (term_ends >= width) {
    int cells = TextLine(Style::kPlain, before).width();
    while (cells > width / 4) {
      const Glyph glyph = FirstGlyph(before);
      before.remove_prefix(glyph.bytes);
      cells -= glyph.width;
    }
    if (before.size() < start) line.Add(Style::kFaint, "…");
  }
  const int mark_starts = line.Add(Style::kPlain, before).width();
  const int mark_ends = line.Add(Style::kError, query.substr(start, end - start)).width();
  line.Add(Style::kPlain, query.substr(end));
  const std::string mark(std::max(1, std::min(mark_ends, width) - mark_starts), '^');
  return {line.Shortened(width), TextLine().PadTo(mark_starts).Add(Style::kError, mark)};
}

}  // namespace treefall::cli
