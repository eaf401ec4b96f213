#include "analysis/render/pretty/trail_view.h"

#include <fmt/format.h>

#include <algorithm>
#include <span>
#include <vector>

#include "analysis/render/common/facts.h"
#include "analysis/render/pretty/folding.h"
#include "analysis/text/source_lines.h"

namespace treefall {
namespace {

constexpr size_t kMaxLoopPeriod = 64;  // In rows.
constexpr size_t kMaxTrailRows = 60;
constexpr int kMaxLocationWidth = 40;
constexpr size_t kTrailBytesPerCell = 4;

struct TrailRow {
  enum class Kind { kLine, kLibrary, kLoop };
  Kind kind;
  // The range of the trail's frames that the row covers.
  int begin;
  int end;
  // For a loop: the `period` rows before this one run `iterations` more times.
  size_t period = 0;
  size_t iterations = 0;
};

bool SameLine(const v1::Frame& a, const v1::Frame& b) {
  return a.line() == b.line() && a.file() == b.file() && a.function() == b.function();
}

// One original line may have become several generated lines. Those are not iterations of a loop.
bool Continues(const v1::Frame& frame, const v1::Frame& before) {
  return IsRemapped(frame) && IsRemapped(before) && SameLine(frame, before) &&
         frame.remapping().generated().line() > before.remapping().generated().line();
}

std::vector<TrailRow> RowsOf(const v1::Stack& trail, bool fold_libraries) {
  const auto& frames = trail.frames();
  fold_libraries = fold_libraries && std::ranges::any_of(frames, &v1::Frame::in_app);
  std::vector<TrailRow> rows;
  for (int i = 0; i < frames.size(); ++i) {
    const TrailRow::Kind kind =
        fold_libraries && !frames[i].in_app() ? TrailRow::Kind::kLibrary : TrailRow::Kind::kLine;
    if (!rows.empty() && rows.back().kind == kind &&
        (kind == TrailRow::Kind::kLibrary || Continues(frames[i], frames[i - 1]))) {
      ++rows.back().end;
    } else {
      rows.push_back({kind, i, i + 1});
    }
  }
  return rows;
}

// Folds only complete iterations and never the last row, so the failing iteration stays visible.
std::vector<TrailRow> FoldLoops(const v1::Stack& trail, const std::vector<TrailRow>& rows) {
  const auto same = [&](const TrailRow& a, const TrailRow& b) {
    return a.kind == b.kind && SameLine(trail.frames(a.begin), trail.frames(b.begin));
  };
  std::vector<TrailRow> folded;
  size_t shown_from = 0;
  for (size_t at = 0; at < rows.size();) {
    TrailRow loop{TrailRow::Kind::kLoop, rows[at].begin, 0};
    for (size_t period = 1; period <= std::min(kMaxLoopPeriod, at - shown_from); ++period) {
      size_t end = at;
      while (end + 1 < rows.size() && same(rows[end], rows[end - period])) ++end;
      const size_t iterations = (end - at) / period;
      if (iterations * period > std::max<size_t>(1, loop.iterations * loop.period)) {
        loop.period = period;
        loop.iterations = iterations;
      }
    }
    if (loop.iterations == 0) {
      folded.push_back(rows[at++]);
      continue;
    }
    shown_from = at += loop.iterations * loop.period;
    loop.end = rows[at].begin;
    folded.push_back(loop);
  }
  return folded;
}

TextLine LocationOf(const v1::Frame& frame) {
  const std::string_view file = frame.file();
  TextLine location(Style::kAccent, file.empty() ? "<unknown>" : file.substr(file.rfind('/') + 1));
  if (frame.has_line()) location.Add(Style::kAccent, fmt::format(":{}", frame.line()));
  if (!frame.function().empty()) location.Add(Style::kFaint, " in " + frame.function());
  return location;
}

TextLine SourceOf(const v1::Frame& frame, ReportSources& sources, int max_width) {
  if (SourceChanged(frame)) return {Style::kFaint, "(the file changed after it was loaded)"};
  const SourceLines* lines = sources.For(frame);
  if (lines == nullptr) return {};
  std::string_view line = WithoutTerminator(lines->Line(frame.line()));
  line.remove_prefix(std::min(line.find_first_not_of(" \t\f"), line.size()));
  std::string shown(WindowAround(line, 0, kTrailBytesPerCell * (max_width + 2)));
  std::ranges::replace(shown, '\t', ' ');
  return {Style::kPlain, shown};
}

TextLine DescribeFold(const v1::Stack& trail, const TrailRow& row) {
  if (row.kind == TrailRow::Kind::kLibrary) {
    LibraryNames libraries;
    for (int i = row.begin; i < row.end; ++i) {
      libraries.Add(trail.frames(i).module(), trail.frames(i).file());
    }
    return {Style::kFaint, libraries.Describe(row.end - row.begin, "library line")};
  }
  const std::string times = CountOf(row.iterations, "more time");
  return {Style::kWarning, row.period == 1
                               ? "the line above runs " + times
                               : fmt::format("the {} lines above run {}", row.period, times)};
}

// Returns the first of the last kMaxTrailRows rows, moved back so that no loop loses its body.
size_t FirstShown(const std::vector<TrailRow>& rows) {
  size_t first = rows.size() - std::min(rows.size(), kMaxTrailRows);
  for (size_t i = first; i < rows.size(); ++i) first = std::min(first, i - rows[i].period);
  return first;
}

}  // namespace

void DrawTrail(const v1::Report& report, const PrettyFormatOptions& options, Page& page) {
  const v1::Stack& trail = report.trail();
  if (!report.trail_off().empty()) {
    page.Skip();
    page.WriteParagraph({Style::kWarning, "The trail was off: "}, Style::kPlain,
                        report.trail_off());
  }
  if (trail.frames().empty()) return;
  page.WriteRule(fmt::format("Trail, the last {} run", CountOf(trail.frames_size(), "line")));

  const std::vector<TrailRow> all = FoldLoops(trail, RowsOf(trail, !options.all_frames));
  const std::span<const TrailRow> rows =
      std::span(all).subspan(options.all_frames ? 0 : FirstShown(all));
  const TextLine fold_mark(Style::kFaint, "  ··· ");
  if (rows.front().begin > 0) {
    page.WriteWrapped(fold_mark, {Style::kFaint, CountOf(rows.front().begin, "earlier line") +
                                                     "; --all-frames shows them"});
  }
  int location_width = 0;
  for (const TrailRow& row : rows) {
    if (row.kind != TrailRow::Kind::kLine) continue;
    location_width = std::max(location_width, LocationOf(trail.frames(row.begin)).width());
  }
  location_width = std::min({location_width, kMaxLocationWidth, page.room() / 2});

  ReportSources sources(report);
  for (const TrailRow& row : rows) {
    if (row.kind != TrailRow::Kind::kLine) {
      page.WriteWrapped(fold_mark, DescribeFold(trail, row));
      continue;
    }
    const v1::Frame& frame = trail.frames(row.begin);
    TextLine line = TextLine().PadTo(2).Add(LocationOf(frame).Shortened(location_width));
    line.PadTo(2 + location_width).Add(Style::kFaint, " │ ");
    page.Write(line.Add(SourceOf(frame, sources, page.room())).Shortened(page.room()));
  }
}

}  // namespace treefall
