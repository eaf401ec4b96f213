#include "ui-cli/run/death_watch.h"

#include <gelf.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <fstream>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "agent/inspect/attach.h"
#include "agent/inspect/report_builder.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {
namespace {

constexpr size_t kTicksKept = 3;

std::string FindProgram(const std::string& program) {
  if (program.find('/') != std::string::npos) return program;
  for (const absl::string_view folder : absl::StrSplit(Variable("PATH"), ':')) {
    std::string path = absl::StrCat(folder.empty() ? "." : folder, "/", program);
    if (access(path.c_str(), X_OK) == 0) return path;
  }
  return "";
}

bool IsStatic(const std::string& program) {
  const absl::StatusOr<ElfFile> file = ElfFile::Open(FindProgram(program));
  GElf_Phdr segment;
  for (int i = 0; file.ok() && gelf_getphdr(file->get(), i, &segment) != nullptr; ++i) {
    if (segment.p_type == PT_INTERP) return false;
  }
  return file.ok();
}

std::optional<uint64_t> CountIn(const std::string& path) {
  std::ifstream file(path);
  std::string name;
  for (uint64_t count = 0; file >> name >> count;) {
    if (name == "oom_kill") return count;
  }
  return std::nullopt;
}

}  // namespace

DeathWatch::DeathWatch(std::string program)
    : program_(std::move(program)), is_static_(IsStatic(program_)) {
  Tick();
}

void DeathWatch::Tick() {
  oom_kills_.push_back(CountOomKills());
  if (oom_kills_.size() > kTicksKept) oom_kills_.pop_front();
}

void DeathWatch::Report(pid_t pid, int signal, const agent::Settings& settings) const {
  constexpr int kFatal[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGTRAP};
  // This process will die of the same signal, and an outer `run` must not report that.
  agent::RunMark::Set(getpid());
  const bool is_missed = std::ranges::count(kFatal, signal) > 0 && (is_static_ || !mark_.IsSet());
  if (signal != SIGKILL && !is_missed) return;
  const bool was_oom =
      signal == SIGKILL && oom_kills_.front() && CountOomKills() > oom_kills_.front();
  const std::string name = program_.substr(program_.rfind('/') + 1);
  const inspect::Trigger cause{
      .mechanism = "run",
      .type = inspect::SignalName(signal),
      .message = absl::StrCat(name, was_oom ? " was killed: out of memory" : " was killed")};
  v1::Report report = inspect::ReportWithoutFrames(
      pid, cause,
      signal == SIGKILL ? "there are no frames: nothing can catch SIGKILL"
      : is_static_
          ? "there are no frames: a static program takes no agent"
          : "there are no frames: the signal was blocked, or the program had replaced its handler",
      settings);
  report.mutable_signal()->set_name(cause.type);
  report.mutable_signal()->set_number(signal);
  report.add_fingerprint(cause.type);
  report.add_fingerprint(cause.message);
  inspect::SpoolReport(std::move(report), settings);
}

std::optional<uint64_t> CountOomKills(const std::string& root) {
  std::ifstream groups(root + "/proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {
    const bool is_unified = line.starts_with("0::");
    if (!is_unified && line.find(":memory:") == std::string::npos) continue;
    const std::string top = root + (is_unified ? "/sys/fs/cgroup" : "/sys/fs/cgroup/memory");
    const char* file = is_unified ? "/memory.events" : "/memory.oom_control";
    const std::string group = top + line.substr(line.find(':', line.find(':') + 1) + 1);
    if (const auto count = CountIn(group + file)) return count;
    // A container may have its own group mounted at the top, while /proc shows the host's path.
    if (std::ifstream(group + "/cgroup.procs")) continue;
    if (const auto count = CountIn(top + file)) return count;
  }
  return std::nullopt;
}

}  // namespace treefall::cli
