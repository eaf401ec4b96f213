#include "analysis/render/pretty/pretty_format.h"

#include <fmt/format.h>

#include <algorithm>
#include <vector>

#include "absl/strings/escaping.h"
#include "absl/time/time.h"
#include "analysis/graph/leaves.h"
#include "analysis/render/common/facts.h"
#include "analysis/render/pretty/exception_view.h"
#include "analysis/render/pretty/graph_view.h"
#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/stack_view.h"
#include "analysis/render/pretty/trail_view.h"

namespace treefall {
namespace {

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
  if (mechanism == "wsgi") return "by the WSGI middleware: it failed a request";
  if (mechanism == "asgi") return "by the ASGI middleware: it failed a request";
  if (mechanism == "celery") return "by Celery's failure signal: it failed a task";
  if (mechanism == "terminate") return "by std::terminate: nothing handled it";
  if (mechanism == "signal") return "by the handler of fatal signals";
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
    page.Write(Headline(leaf, page.room()));
  }
  if (named.size() < leaves.size()) {
    page.Write({Style::kFaint, fmt::format("and {} more in the same group",
                                           GroupDigits(leaves.size() - named.size()))});
  }
  page.Skip();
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
  DrawTitle(report, page);
  HeaderLine()
      .Add("", absl::BytesToHexString(report.id()))
      .Add("project ", report.project())
      .Add("level ", level == "error" ? "" : level)
      .Draw("report", page);
  DrawIssues(report, page);
  HeaderLine()
      .Add("", FormatUtc("%Y-%m-%d %H:%M:%E3S UTC", report.time_unix_nanos()))
      .Draw("time", page);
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

// The thread that failed comes last, so that it is still on screen when the output ends.
void DrawThreads(const v1::Report& report, StackView& stacks, Page& page) {
  std::vector<const v1::Thread*> drawn_by(report.stacks_size());
  for (const bool crashed : {false, true}) {
    for (const v1::Thread& thread : report.threads()) {
      if (!thread.has_stack() || thread.crashed() != crashed) continue;
      page.WriteRule(fmt::format("Thread {}{}{}{}{}", thread.id(), thread.name().empty() ? "" : " ",
                                 thread.name(), thread.holds_gil() ? ", with the GIL" : "",
                                 crashed ? ", which failed" : ""));
      v1::Exception owner;
      *owner.mutable_locals() = thread.locals();
      const v1::Thread*& first = drawn_by[thread.stack()];
      if (first != nullptr && !crashed) {
        stacks.DrawAgain(report.stacks(thread.stack()), {&owner},
                         fmt::format("thread {}", first->id()));
      } else {
        stacks.Draw(report.stacks(thread.stack()), {&owner});
        first = &thread;
      }
    }
  }
}

void DrawCuts(const v1::Report& report, const StackView& stacks, Page& page) {
  if (report.cuts().empty() && !stacks.abridged()) return;
  page.Skip();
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
  Page page(options.width, options.color);
  StackView stacks(report, options, page);
  DrawHeader(report, page);
  DrawDetails(report, page);
  DrawBreadcrumbs(report, page);
  DrawTrail(report, options, page);
  const bool was_thrown = report.exceptions().empty() || !report.exceptions(0).stand_in();
  if (was_thrown) DrawExceptions(report, options, stacks, page);
  DrawThreads(report, stacks, page);
  if (!was_thrown && (report.exceptions(0).type().empty() ||
                      std::ranges::any_of(report.threads(), &v1::Thread::crashed))) {
    page.Skip();
    DrawException(report.exceptions(0), options, page);
  }
  DrawCuts(report, stacks, page);
  return std::move(page).Finish();
}

}  // namespace treefall
