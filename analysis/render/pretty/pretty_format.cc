#include "analysis/render/pretty/pretty_format.h"

#include <fmt/format.h>

#include <algorithm>
#include <span>
#include <vector>

#include "absl/strings/escaping.h"
#include "absl/time/time.h"
#include "analysis/diagnosis/diagnosis.h"
#include "analysis/graph/context.h"
#include "analysis/graph/leaves.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/render/pretty/exception_view.h"
#include "analysis/render/pretty/folding.h"
#include "analysis/render/pretty/graph_view.h"
#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/process_view.h"
#include "analysis/render/pretty/stack_view.h"
#include "analysis/text/source_lines.h"
#include "treefall/v1/report.pb.h"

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

// Draws the trail: the last lines that ran before the failure. It draws one line per row, folding
// loops and runs of library code. If the trail was turned off, draws the reason. Draws nothing for
// a report that has neither a trail nor a reason.
void DrawTrail(const v1::Report& report, const PrettyFormatOptions& options, Page& page) {
  const v1::Stack& trail = report.trail();
  if (!report.trail_off().empty()) {
    page.WriteBlankLine();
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
  location_width = std::min({location_width, kMaxLocationWidth, page.available_width() / 2});

  ReportSources sources(report);
  for (const TrailRow& row : rows) {
    if (row.kind != TrailRow::Kind::kLine) {
      page.WriteWrapped(fold_mark, DescribeFold(trail, row));
      continue;
    }
    const v1::Frame& frame = trail.frames(row.begin);
    TextLine line = TextLine().PadTo(2).Add(LocationOf(frame).Shortened(location_width));
    line.PadTo(2 + location_width).Add(Style::kFaint, " │ ");
    page.Write(line.Add(SourceOf(frame, sources, page.available_width()))
                   .Shortened(page.available_width()));
  }
}

constexpr int kFieldWidth = 11;
constexpr int kMaxListedIssues = 8;
constexpr size_t kMaxTitleLeaves = 5;

std::string FormatUtc(const char* format, int64_t unix_nanos) {
  return absl::FormatTime(format, absl::FromUnixNanos(unix_nanos), absl::UTCTimeZone());
}

// One line of the header: a list of values, each after a faint label.
class HeaderLine {
 public:
  // An empty value is left out.
  HeaderLine& Add(std::string_view label, std::string_view value) {
    if (value.empty()) return *this;
    if (!line_.empty()) line_.Add(Style::kFaint, ", ");
    line_.Add(Style::kFaint, label).Add(Style::kPlain, value);
    return *this;
  }

  void Draw(std::string_view name, Page& page) const {
    if (line_.empty()) return;
    page.WriteWrapped(TextLine().PadTo(2).Add(Style::kFaint, name).PadTo(kFieldWidth), line_);
  }

 private:
  TextLine line_;
};

std::string_view DescribeMechanism(std::string_view mechanism) {
  if (mechanism == "capture") return "by treefall.capture()";
  if (mechanism == "excepthook") return "by sys.excepthook: nothing handled it";
  if (mechanism == "thread") return "by threading.excepthook: it ended a thread";
  if (mechanism == "multiprocessing") return "in a multiprocessing child, which it ended";
  if (mechanism == "asyncio") return "by the asyncio event loop: nothing awaited it";
  if (mechanism == "unraisable") return "by sys.unraisablehook: Python ignored it";
  if (mechanism == "logging") return "by the logging handler: it was logged";
  if (mechanism == "wsgi") return "in a WSGI application: it failed a request";
  if (mechanism == "asgi") return "in an ASGI application: it failed a request";
  if (mechanism == "celery") return "by Celery's failure signal: it failed a task";
  if (mechanism == "aiohttp" || mechanism == "tornado" || mechanism == "sanic" ||
      mechanism == "socketserver")
    return "in a handler: it failed a request";
  if (mechanism == "grpc") return "in a gRPC servicer: it failed a call";
  if (mechanism == "rq") return "in an RQ worker: it failed a job";
  if (mechanism == "dramatiq") return "in a Dramatiq worker: it failed a message";
  if (mechanism == "huey") return "in a Huey worker: it failed a task";
  if (mechanism == "apscheduler") return "by APScheduler: it failed a job";
  if (mechanism == "future") return "in a future: nothing read it";
  if (mechanism == "gevent" || mechanism == "eventlet") return "in a greenlet, which it ended";
  if (mechanism == "ipython") return "by IPython: it ended a cell";
  if (mechanism == "terminate") return "by std::terminate: nothing handled it";
  if (mechanism == "signal") return "by the handler of fatal signals";
  if (mechanism == "sanitizer") return "by a sanitizer";
  if (mechanism == "panic") return "at exit: a panic ended the program";
  if (mechanism == "hang") return "by the watcher of heartbeats";
  if (mechanism == "run") return "by treefall run";
  if (mechanism == "core") return "in a core file";
  if (mechanism == "attach") return "by treefall attach";
  return mechanism;
}

// Draws the first leaf of each type, so that the reader sees at once what failed in a group.
void DrawTitle(const v1::Report& report, Page& page) {
  const std::vector<uint32_t> leaves = Leaves(report);
  std::vector<std::string_view> named;
  for (size_t i = 0; i < leaves.size() && named.size() < kMaxTitleLeaves; ++i) {
    const v1::Exception& leaf = report.exceptions(leaves[i]);
    if (std::ranges::count(named, leaf.type()) > 0) continue;
    named.push_back(leaf.type());
    page.Write(Headline(leaf, page.available_width()));
  }
  if (named.size() < leaves.size()) {
    page.Write({Style::kFaint, fmt::format("and {} more in the same group",
                                           GroupDigits(leaves.size() - named.size()))});
  }
  page.WriteBlankLine();
}

void DrawDiagnosis(const std::vector<std::string>& sentences, Page& page) {
  for (const std::string& sentence : sentences) {
    page.WriteParagraph(
        {&sentence == sentences.data() ? Style::kError : Style::kWarning, sentence});
  }
  page.WriteBlankLine();
}

void DrawIssues(const v1::Report& report, Page& page) {
  HeaderLine issues;
  const int named = std::min(report.issues_size(), kMaxListedIssues);
  for (int i = 0; i < named; ++i) issues.Add("", report.issues(i));
  if (named < report.issues_size()) {
    issues.Add("and ", GroupDigits(report.issues_size() - named) + " more");
  }
  issues.Draw(named == 1 ? "issue" : "issues", page);
}

void DrawHeader(const v1::Report& report, Page& page) {
  const v1::Origin& origin = report.origin();
  const std::string level = LevelName(report.level(), v1::LEVEL_ERROR);
  HeaderLine()
      .Add("", absl::BytesToHexString(report.id()))
      .Add("project ", report.project())
      .Add("level ", level == "error" ? "" : level)
      .Draw("report", page);
  DrawIssues(report, page);
  HeaderLine()
      .Add("", FormatUtc("%Y-%m-%d %H:%M:%E3S UTC", report.time_unix_nanos()))
      .Draw("time", page);
  if (report.repeats() > 0) {
    HeaderLine()
        .Add("", CountOf(report.repeats(), "more time"))
        .Add("until ", FormatUtc("%Y-%m-%d %H:%M:%E3S UTC", report.last_repeat_unix_nanos()))
        .Draw("repeats", page);
  }
  HeaderLine()
      .Add("", origin.host())
      .Add("environment ", origin.environment())
      .Add("release ", origin.release())
      .Draw("host", page);

  HeaderLine process;
  if (!origin.runtime_name().empty()) {
    const std::string& version = origin.runtime_version();
    process.Add("", origin.runtime_name() + (version.empty() ? "" : " ") + version);
  }
  if (report.pid() != 0) process.Add("pid ", std::to_string(report.pid()));
  const auto thread = std::ranges::find(report.threads(), true, &v1::Thread::crashed);
  if (thread != report.threads().end()) {
    process.Add("thread ", thread->name().empty() ? std::to_string(thread->id()) : thread->name());
  }
  process.Draw("process", page);
  HeaderLine().Add("", DescribeMechanism(report.mechanism())).Draw("caught", page);
  const ReportRequest request = RequestOf(report);
  const std::string target = request.url.empty() ? std::string(request.route) : request.url;
  HeaderLine()
      .Add("", request.method.empty() ? target : std::string(request.method) + " " + target)
      .Draw("request", page);
  const ReportUser user = UserOf(report);
  HeaderLine().Add("", user.name).Add("", user.email).Add("id ", user.id).Draw("user", page);
  HeaderLine().Add("", TraceIdOf(report)).Draw("trace", page);

  HeaderLine tags;
  for (const v1::Pair& tag : report.tags()) {
    tags.Add(tag.name() + "=", tag.value().empty() ? "''" : tag.value());
  }
  tags.Draw("tags", page);
  HeaderLine fingerprint;
  for (const std::string& part : report.fingerprint()) fingerprint.Add("", part);
  fingerprint.Draw("key", page);
  for (const std::string& gap : report.gaps()) HeaderLine().Add("", gap).Draw("missing", page);
}

void DrawDetails(const v1::Report& report, Page& page) {
  if (!report.details().empty()) page.WriteRule("Details");
  for (const v1::Pair& detail : report.details()) {
    page.WriteWrapped({Style::kFaint, "  " + detail.name() + "  "},
                      {Style::kPlain, detail.value()});
  }
}

void DrawBreadcrumbs(const v1::Report& report, Page& page) {
  if (report.breadcrumbs().empty()) return;
  page.WriteRule("Breadcrumbs");
  for (const v1::Breadcrumb& crumb : report.breadcrumbs()) {
    const Style level_style = crumb.level() >= v1::LEVEL_ERROR     ? Style::kError
                              : crumb.level() == v1::LEVEL_WARNING ? Style::kWarning
                                                                   : Style::kFaint;
    const TextLine lead =
        TextLine(Style::kFaint, FormatUtc("  %H:%M:%E3S  ", crumb.time_unix_nanos()))
            .Add(level_style, fmt::format("{:9}", LevelName(crumb.level(), v1::LEVEL_INFO)));
    TextLine text(Style::kAccent, crumb.category().empty() ? "" : crumb.category() + ": ");
    text.Add(Style::kPlain, crumb.message());
    for (const v1::Pair& pair : crumb.data()) {
      text.Add(Style::kFaint, "  " + pair.name() + "=").Add(Style::kPlain, pair.value());
    }
    page.WriteWrapped(lead, text);
  }
}

void DrawCuts(const v1::Report& report, const StackView& stacks, Page& page) {
  if (report.cuts().empty() && !stacks.abridged()) return;
  page.WriteBlankLine();
  std::vector<std::string> cuts;
  for (const v1::Cut& cut : report.cuts()) {
    cuts.push_back(fmt::format("{} ({})", cut.limit(), GroupDigits(cut.count())));
  }
  if (!cuts.empty()) {
    page.WriteWrapped({}, {Style::kWarning, fmt::format("The agent's limits cut this report: {}.",
                                                        fmt::join(cuts, ", "))});
  }
  if (stacks.abridged()) {
    page.WriteWrapped({}, {Style::kFaint,
                           "The later frames of this long report are without source and locals; "
                           "--all-frames shows them."});
  }
}

}  // namespace

std::string FormatPretty(const v1::Report& report, const PrettyFormatOptions& options) {
  const size_t max_bytes = options.all_frames ? kMaxPrintedBytes : MaxRenderedBytes(report);
  Page page(options.width, options.color, max_bytes);
  StackView stacks(report, options, page);
  const WaitGraph graph(report);
  // A signal's name says more than who was waiting when it came.
  if (report.has_signal()) DrawTitle(report, page);
  DrawDiagnosis(Diagnose(report, graph), page);
  if (!report.has_signal()) DrawTitle(report, page);
  DrawHeader(report, page);
  DrawDetails(report, page);
  DrawBreadcrumbs(report, page);
  DrawTrail(report, options, page);
  const bool was_thrown = report.exceptions().empty() || !report.exceptions(0).stand_in();
  if (was_thrown) DrawExceptions(report, options, stacks, page);
  DrawProcess(report, graph, options, stacks, page);
  if (!was_thrown && (report.exceptions(0).type().empty() ||
                      std::ranges::any_of(report.threads(), &v1::Thread::crashed))) {
    page.WriteBlankLine();
    DrawException(report.exceptions(0), options, page);
  }
  DrawCuts(report, stacks, page);
  const std::string note =
      page.is_full() ? fmt::format("[report cut: it is longer than {} bytes]\n", max_bytes) : "";
  return std::move(page).Finish() + note;
}

}  // namespace treefall
