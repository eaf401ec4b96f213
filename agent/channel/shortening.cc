#include "agent/channel/shortening.h"

#include <algorithm>
#include <set>
#include <span>

#include "absl/strings/str_cat.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

constexpr size_t kShortTextBytes = 1024;

void RemoveLocals(v1::Report& report) {
  for (v1::Exception& exception : *report.mutable_exceptions()) exception.clear_locals();
  for (v1::Thread& thread : *report.mutable_threads()) thread.clear_locals();
  for (v1::Task& task : *report.mutable_tasks()) task.clear_locals();
}

void RemoveTasks(v1::Report& report) {
  report.clear_tasks();
  for (v1::Thread& thread : *report.mutable_threads()) {
    if (thread.waits_for().has_owner_task()) thread.mutable_waits_for()->clear_owner();
  }
}

void RemoveOtherThreads(v1::Report& report) {
  auto& threads = *report.mutable_threads();
  threads.erase(std::ranges::remove(threads, false, &v1::Thread::crashed).begin(), threads.end());
  // An owner that the report lacks would read as a thread that has ended.
  const auto forget_owner = [](auto& waiter) {
    if (waiter.waits_for().has_owner_thread()) waiter.mutable_waits_for()->clear_owner();
  };
  std::ranges::for_each(threads, forget_owner);
  std::ranges::for_each(*report.mutable_tasks(), forget_owner);
}

// The courier sends sources in requests of their own, so its reports keep them.
void RemoveSourceLines(v1::Report& report) {
  if (report.sources().empty()) return;
  report.clear_sources();
  report.clear_v1_report();
  for (v1::Stack& stack : *report.mutable_stacks()) {
    for (v1::Frame& frame : *stack.mutable_frames()) frame.clear_source();
  }
}

void CutLongTexts(v1::Report& report) {
  const auto cut = [](std::string& text) { text = Shorten(text, kShortTextBytes); };
  for (v1::Exception& exception : *report.mutable_exceptions()) {
    cut(*exception.mutable_message());
    cut(*exception.mutable_stack_text());
    std::ranges::for_each(*exception.mutable_notes(), cut);
    if (exception.syntax_error().has_text()) cut(*exception.mutable_syntax_error()->mutable_text());
  }
  for (v1::Pair& tag : *report.mutable_tags()) cut(*tag.mutable_value());
  for (v1::Pair& detail : *report.mutable_details()) cut(*detail.mutable_value());
}

void RemoveTagsAndNotes(v1::Report& report) {
  report.clear_tags();
  report.clear_details();
  for (v1::Exception& exception : *report.mutable_exceptions()) exception.clear_notes();
}

void RemoveOtherExceptions(v1::Report& report) {
  report.clear_enclosing();
  report.clear_v1_report();
  if (report.exceptions().empty()) return;
  report.mutable_exceptions()->DeleteSubrange(1, report.exceptions_size() - 1);
  v1::Exception& first = *report.mutable_exceptions(0);
  first.clear_cause();
  first.clear_context();
  first.set_children_omitted(first.children_omitted() + first.children_size());
  first.clear_children();
}

void RemoveFrames(v1::Report& report) {
  RemoveLocals(report);
  report.clear_threads();
  report.clear_tasks();
  report.clear_cpu();
  for (v1::Exception& exception : *report.mutable_exceptions()) {
    exception.clear_stack();
    exception.clear_crossings();
  }
}

void RemoveMessages(v1::Report& report) {
  for (v1::Exception& exception : *report.mutable_exceptions()) exception.clear_message();
}

struct ReportPart {
  const char* name;
  double worth;  // Parts that decide the report's issue are worth the most.
  void (*remove)(v1::Report&);
};

constexpr ReportPart kReportParts[] = {
    {"the local variables", 1, RemoveLocals},
    {"the breadcrumbs", 1, [](v1::Report& report) { report.clear_breadcrumbs(); }},
    {"the trail", 1, [](v1::Report& report) { report.clear_trail(); }},
    {"the list of modules", 1, [](v1::Report& report) { report.clear_modules(); }},
    {"the tasks", 1, RemoveTasks},
    {"the other threads", 1, RemoveOtherThreads},
    {"the ends of long texts", 1, CutLongTexts},
    {"the source lines", 4, RemoveSourceLines},
    {"the tags, details and notes", 4, RemoveTagsAndNotes},
    {"all exceptions but the first", 64, RemoveOtherExceptions},
    {"the frames", 4096, RemoveFrames},
    {"the messages", 1e9, RemoveMessages},  // It must be last.
};

// Empties the stacks that the report no longer refers to, and removes the codes that no stack does.
void RemoveUnusedFrames(v1::Report& report, v1::Batch& batch) {
  std::set<uint32_t> stacks, codes;
  const auto mark = [&](const auto& owners) {
    for (const auto& owner : owners) {
      if (owner.has_stack()) stacks.insert(owner.stack());
    }
  };
  mark(report.exceptions());
  mark(report.enclosing());
  mark(report.threads());
  mark(report.tasks());
  codes.insert(report.trail().raw().codes().begin(), report.trail().raw().codes().end());
  auto& all = *report.mutable_stacks();
  while (!all.empty() && !stacks.contains(all.size() - 1)) all.RemoveLast();
  for (int i = 0; i < all.size(); ++i) {
    if (!stacks.contains(i)) all[i].Clear();
    codes.insert(all[i].raw().codes().begin(), all[i].raw().codes().end());
  }
  const auto is_unused = [&](const v1::Code& code) { return !codes.contains(code.number()); };
  auto& listed = *batch.mutable_codes();
  listed.erase(std::ranges::remove_if(listed, is_unused).begin(), listed.end());
}

v1::IngestRequest Without(const ReportPart& part, v1::IngestRequest request) {
  v1::Batch& batch = *request.mutable_batches(0);
  v1::Report& report = *batch.mutable_reports(0);
  report.mutable_sources()->Swap(request.mutable_sources());
  part.remove(report);
  report.mutable_sources()->Swap(request.mutable_sources());
  RemoveUnusedFrames(report, batch);
  return request;
}

}  // namespace

bool RemoveBulkiestPart(v1::IngestRequest& request, bool may_remove_message) {
  const std::span<const ReportPart> parts(kReportParts,
                                          std::size(kReportParts) - (may_remove_message ? 0 : 1));
  const size_t bytes = request.ByteSizeLong();
  const ReportPart* best = nullptr;
  double best_score = 0;
  for (const ReportPart& part : parts) {
    const size_t left = Without(part, request).ByteSizeLong();
    const double score = left < bytes ? static_cast<double>(bytes - left) / part.worth : 0;
    if (score <= best_score) continue;
    best = &part;
    best_score = score;
  }
  if (best == nullptr) return false;
  request = Without(*best, std::move(request));
  request.mutable_batches(0)->mutable_reports(0)->add_gaps(absl::StrCat(
      "The report was too large to reach the daemon, and was sent without ", best->name, "."));
  return true;
}

}  // namespace treefall
