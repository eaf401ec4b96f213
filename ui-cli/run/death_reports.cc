#include "ui-cli/run/death_reports.h"

#include <gelf.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <filesystem>
#include <future>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "agent/inspect/attach.h"
#include "agent/inspect/proc.h"
#include "agent/inspect/signals.h"
#include "analysis/symbols/elf_file.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {
namespace {

std::string FindProgram(const std::string& program) {
  if (program.find('/') != std::string::npos) return program;
  for (const absl::string_view folder : absl::StrSplit(Variable("PATH"), ':')) {
    std::string path = absl::StrCat(folder.empty() ? "." : folder, "/", program);
    if (access(path.c_str(), X_OK) == 0) return path;
  }
  return "";
}

std::string NameOfProcess(pid_t pid) {
  return std::string(
      absl::StripSuffix(inspect::ReadAll(absl::StrCat("/proc/", pid, "/comm")), "\n"));
}

std::filesystem::path ExecutableOf(pid_t pid) {
  std::error_code error;
  return std::filesystem::read_symlink(absl::StrCat("/proc/", pid, "/exe"), error);
}

void SetSignal(int signal, v1::Report& report) {
  report.mutable_signal()->set_name(inspect::SignalName(signal));
  report.mutable_signal()->set_number(signal);
}

// Nothing says which thread was stuck. Marks the first that runs the application's Python code, or
// else the main thread.
void MarkStuckThread(v1::Report& report) {
  auto& threads = *report.mutable_threads();
  const auto stuck = std::ranges::find_if(threads, [&](const v1::Thread& thread) {
    return thread.has_stack() &&
           std::ranges::any_of(
               report.stacks(static_cast<int>(thread.stack())).frames(),
               [](const v1::Frame& frame) { return frame.in_app() && !frame.has_native(); });
  });
  if (stuck == threads.end()) return;
  for (v1::Thread& thread : threads) thread.set_crashed(&thread == &*stuck);
  report.mutable_exceptions(0)->set_stack(stuck->stack());
}

std::string WhyNoFrames(const Death& death) {
  if (death.signal == SIGKILL) return "nothing can catch SIGKILL";
  if (death.is_static == true) return "a static program takes no agent";
  if (!IsCrashSignal(death.signal)) return "no agent reported this signal";
  return absl::StrCat("no agent reported the signal. Possible causes are ",
                      death.is_static.has_value() ? "" : "a static program, ",
                      "a blocked signal and a lost LD_PRELOAD");
}

v1::Report FramelessReport(pid_t pid, int signal, const inspect::Trigger& trigger,
                           std::string_view why, const agent::Settings& settings) {
  v1::Report report = inspect::ReportWithoutFrames(
      pid, trigger, "there are no frames: " + std::string(why), settings);
  SetSignal(signal, report);
  report.add_fingerprint(trigger.type);
  report.add_fingerprint(trigger.message);
  return report;
}

}  // namespace

bool IsStatic(const std::string& program) {
  const absl::StatusOr<ElfFile> file = ElfFile::Open(FindProgram(program));
  GElf_Phdr segment;
  for (int i = 0; file.ok() && gelf_getphdr(file->get(), i, &segment) != nullptr; ++i) {
    if (segment.p_type == PT_INTERP) return false;
  }
  return file.ok();
}

bool IsCrashSignal(int signal) {
  constexpr int kCrashes[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGTRAP};
  return std::ranges::count(kCrashes, signal) > 0;
}

bool IsReportedSignal(int signal) {
  return IsCrashSignal(signal) || signal == SIGKILL || signal == SIGSYS || signal == SIGXCPU ||
         signal == SIGXFSZ;
}

v1::Report ReportOfDeath(const Death& death, const agent::Settings& settings) {
  const inspect::Trigger trigger{
      .mechanism = "run",
      .type = inspect::SignalName(death.signal),
      .message = absl::StrCat(death.program.empty() ? "a child process" : death.program,
                              " was killed", death.is_out_of_memory ? ": out of memory" : "")};
  v1::Report report =
      FramelessReport(death.pid, death.signal, trigger, WhyNoFrames(death), settings);
  if (death.pid == 0) report.add_gaps("there is no pid: system() and pclose() do not give one");
  return report;
}

v1::Report ReportBeforeKill(pid_t pid, int signal, pid_t killer, bool with_frames,
                            agent::Settings settings) {
  const bool is_parent = inspect::ParentOf(pid) == killer;
  const bool is_command =
      is_parent && signal == SIGKILL && ExecutableOf(pid) != ExecutableOf(killer);
  const inspect::Trigger trigger{
      .mechanism = "run",
      .level = is_command ? v1::LEVEL_WARNING : v1::LEVEL_FATAL,
      .type = inspect::SignalName(signal),
      .message = absl::StrCat(NameOfProcess(pid), " was killed by ",
                              is_parent ? "its parent, " : "", NameOfProcess(killer)),
      .thread = pid};
  if (!with_frames) {
    return FramelessReport(pid, signal, trigger,
                           "too many processes were killed in a short time to read them all",
                           settings);
  }
  settings.locals = false;  // The process may have named secrets that only its own agent knows.
  // A tracee that never stopped is released only when the thread that traces it ends.
  absl::StatusOr<inspect::Attached> attached =
      std::async(std::launch::async, [&] { return inspect::Attach(pid, trigger, settings); }).get();
  if (!attached.ok()) {
    return FramelessReport(pid, signal, trigger, std::string(attached.status().message()),
                           settings);
  }
  SetSignal(signal, attached->report);
  MarkStuckThread(attached->report);
  return std::move(attached->report);
}

}  // namespace treefall::cli
