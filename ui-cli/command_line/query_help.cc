#include "ui-cli/command_line/query_help.h"

#include <algorithm>

namespace treefall::cli {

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
