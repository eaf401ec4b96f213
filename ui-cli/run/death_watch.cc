#include "ui-cli/run/death_watch.h"

#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <utility>

#include "agent/core/delivery.h"
#include "agent/crash/faults.h"
#include "agent/inspect/proc.h"
#include "agent/inspect/report_builder.h"
#include "ui-cli/run/death_reports.h"

namespace treefall::cli {
namespace {

using agent::RunNotice;
using inspect::ParentOf;

constexpr int kSweepMillis = 1000;
// One event counts as the result of another if it follows within this time: a wrapper's death after
// its child's, or a process's exit after a SIGABRT.
constexpr int64_t kFollowsWithinMillis = 3000;
// Celery waits 10 s for a result before it calls a worker lost.
constexpr int64_t kClaimWithinMillis = 15'000;
// Reading a process delays its killer. After this much delay, SIGKILL is delayed only by
// kReadingMillisPerSweep in each second.
constexpr int64_t kMaxReadingMillis = 10'000;
constexpr int64_t kReadingMillisPerSweep = 100;

bool IsAlive(pid_t pid) {
  const std::string state = inspect::StatusField(pid, "State");
  // A main thread that exited before the others looks like a zombie.
  return !state.empty() && (state[0] != 'Z' || inspect::StatusField(pid, "Threads") != "1");
}

bool DescendsFrom(pid_t pid, pid_t ancestor) {
  while (pid > 0 && pid != ancestor) pid = ParentOf(pid);
  return pid > 0;
}

}  // namespace

DeathWatch::DeathWatch(const std::string& program, std::optional<agent::Settings> settings)
    : name_(program.substr(program.rfind('/') + 1)),
      is_static_(IsStatic(program)),
      settings_(std::move(settings)) {}

void DeathWatch::Start(pid_t child) {
  child_ = child;
  thread_ = std::thread([this] { Serve(); });
}

std::optional<int> DeathWatch::Reap() {
  std::unique_lock lock(mutex_);
  for (siginfo_t info{}; waitid(P_ALL, 0, &info, WEXITED | WNOHANG | WNOWAIT) == 0;) {
    if (info.si_pid == 0) break;
    const RunNotice death = agent::NoticeOfDeath(info.si_pid, info.si_status);
    int status = 0;
    // An outer `treefall run` interposes waitpid, and would report the death too.
    syscall(SYS_wait4, info.si_pid, &status, 0, nullptr);
    lock.unlock();
    agent::AwaitFaultWatcher(info.si_pid);
    if (info.si_pid != child_) {
      lock.lock();
      if (WIFSIGNALED(status)) OnDeath(death);
      continue;
    }
    socket_.Shutdown();
    thread_.join();
    if (WIFSIGNALED(status)) {
      OnDeath(death);
      // This process will die of the same signal, and an outer `run` must not report that.
      agent::SendRunNotice({RunNotice::kClaim, getpid(), death.signal, getppid()});
    }
    Sweep(/*is_last=*/true);
    return status;
  }
  return std::nullopt;
}

void DeathWatch::Serve() {
  const auto handle = [this](const RunNotice& notice, pid_t sender) {
    const std::lock_guard lock(mutex_);
    return Handle(notice, sender);
  };
  for (int64_t swept_at = spool::CoarseMillis(); socket_.Receive(kSweepMillis, handle);) {
    if (spool::CoarseMillis() - swept_at < kSweepMillis * 9 / 10) continue;
    swept_at = spool::CoarseMillis();
    const std::lock_guard lock(mutex_);
    oom_kills_.Tick();
    reading_millis_ = std::max<int64_t>(reading_millis_ - kReadingMillisPerSweep, 0);
    Sweep(/*is_last=*/false);
  }
}

bool DeathWatch::Handle(const RunNotice& notice, pid_t sender) {
  switch (notice.kind) {
    case RunNotice::kDied:
      if (notice.pid == 0) HandleUnnoticedDeaths();  // One of them may be this one, with its pid.
      OnDeath(notice);
      break;
    case RunNotice::kKilling:
      if (notice.pid < 0) {
        groups_killed_at_[-notice.pid] = spool::CoarseMillis();
      } else if (notice.pid == notice.sender) {
        ProcessOf(notice.pid).has_killed_itself = true;
      } else if (sender == notice.sender) {
        OnKilling(notice.pid, notice.signal, sender);
      }
      break;
    case RunNotice::kClaim: {
      NoteChildDeath(notice.parent, notice.signal, /*is_handled=*/true);
      Process& process = ProcessOf(notice.pid);
      process.before_kill.reset();  // The sender's own report has more.
      std::erase_if(claimable_, [&](const Claimable& each) {
        return std::cmp_equal(each.report.pid(), notice.pid);
      });
      return !std::exchange(process.is_reported, true) &&
             !(notice.is_raised && HasLostChild(process, notice.signal));
    }
    case RunNotice::kExempt:
      NoteChildDeath(notice.parent, notice.signal, /*is_handled=*/true);
      ProcessOf(notice.pid).is_exempt = true;
      break;
    case RunNotice::kWillClaim:
      ProcessOf(notice.pid).claims_children = true;
      break;
    case RunNotice::kDiesWithParent:
      ProcessOf(notice.pid).dies_with_thread = inspect::ListChildren(notice.parent)[notice.pid];
      break;
  }
  return true;
}

void DeathWatch::OnKilling(pid_t pid, int signal, pid_t killer) {
  const pid_t parent = ParentOf(pid);
  // Tracing the program's own process could take its wait status.
  if (!settings_ || pid == child_ || pid == getpid() || !IsAlive(pid) ||
      (parent != killer && !DescendsFrom(pid, getpid()))) {
    return;
  }
  Process& process = ProcessOf(pid);
  process.expects_kill = agent::NoticeOfDeath(pid, signal).expects_kill;
  if (process.is_reported || (signal == SIGKILL && process.expects_kill)) return;
  if (const int64_t start = spool::CoarseMillis(); !process.before_kill) {
    const bool with_frames = signal == SIGABRT || reading_millis_ < kMaxReadingMillis;
    process.before_kill = ReportBeforeKill(pid, signal, killer, with_frames, *settings_);
    reading_millis_ += spool::CoarseMillis() - start;
  }
  process.parent = parent;
  process.alive_at = spool::CoarseMillis();
  process.must_die_by = signal == SIGKILL ? INT64_MAX : process.alive_at + kFollowsWithinMillis;
  NoteChildDeath(parent, signal, /*is_handled=*/true);
}

void DeathWatch::OnDeath(const RunNotice& notice) {
  const int signal = notice.signal;
  if (!IsReportedSignal(signal)) {
    processes_.erase(notice.pid);
    return;
  }
  Process unknown;
  if (const Process& parent = ProcessOf(notice.parent); notice.pid == 0)
    unknown.is_reported = parent.is_child_handled && HasLostChild(parent, signal);
  NoteChildDeath(notice.parent, signal, /*is_handled=*/false);
  Process& process = notice.pid != 0 ? ProcessOf(notice.pid) : unknown;
  SpoolKillReport(process);
  // A wrapper such as `timeout` kills itself with the signal that killed its child.
  const bool is_passed_on =
      HasLostChild(process, signal) && (signal != SIGKILL || process.has_killed_itself);
  const bool is_clean_up = signal == SIGKILL && groups_killed_at_.contains(notice.group);
  // A process in another network namespace may be unable to deliver its own report.
  if (notice.is_reported && !std::exchange(process.is_reported, true) && settings_)
    agent::ResumeDelivery(settings_->delivery);
  // Without the socket, no agent could have said that it reported a crash.
  const bool is_exempt =
      IsCrashSignal(signal) && (process.is_exempt || (!socket_.is_open() && !is_static_));
  if (std::exchange(process.is_reported, true) || is_passed_on || is_clean_up || is_exempt ||
      !settings_) {
    return;
  }
  const bool is_out_of_memory = signal == SIGKILL && oom_kills_.TakeRecent();
  const bool expects_kill =
      notice.expects_kill || process.expects_kill ||
      (process.dies_with_thread != 0 && inspect::HasEnded(process.dies_with_thread));
  if (signal == SIGKILL && expects_kill && !is_out_of_memory) return;
  const bool is_program = notice.pid == child_;
  // The program may have executed another in its place.
  const bool is_as_started = is_program && name_.starts_with(notice.program);
  const Death death{notice.pid, signal, is_program ? name_ : notice.program,
                    is_as_started ? std::optional(is_static_) : std::nullopt, is_out_of_memory};
  Spool(ReportOfDeath(death, *settings_), notice.parent);
}

void DeathWatch::HandleUnnoticedDeaths() {
  for (RunNotice& death : tree_.TakeDeaths()) {
    if (death.pid == child_ || ProcessOf(death.pid).is_reported) continue;
    // A process without an agent may have asked to be killed with its parent.
    death.expects_kill |= !IsAlive(death.parent);
    // A process that ended inside its own handler may still be reported by its watcher.
    if (agent::HasFaultWatcher(death.pid)) continue;
    OnDeath(death);
    NoteChildDeath(death.parent, death.signal, /*is_handled=*/true);
  }
}

void DeathWatch::NoteChildDeath(pid_t parent, int signal, bool is_handled) {
  Process& process = ProcessOf(parent);
  process.child_signal = signal;
  process.child_died_at = spool::CoarseMillis();
  process.is_child_handled = is_handled;
}

void DeathWatch::SpoolKillReport(Process& process) {
  std::optional<v1::Report> report = std::exchange(process.before_kill, std::nullopt);
  if (!report) return;
  process.is_reported = true;
  Spool(*std::move(report), process.parent);
}

void DeathWatch::Spool(v1::Report report, pid_t parent) {
  if (const auto found = processes_.find(parent);
      found != processes_.end() && found->second.claims_children) {
    claimable_.push_back({std::move(report), spool::CoarseMillis() + kClaimWithinMillis});
  } else if (settings_) {
    inspect::SpoolReport(std::move(report), *settings_);
  }
}

void DeathWatch::Sweep(bool is_last) {
  HandleUnnoticedDeaths();
  if (!is_last) tree_.Scan(child_);
  const int64_t now = spool::CoarseMillis();
  for (auto& [pid, process] : processes_) {
    const bool is_alive = IsAlive(pid);
    // Leaves time for the notice, which may say that an ordinary signal came first.
    const bool has_died = is_last ? !is_alive || process.must_die_by == INT64_MAX
                                  : !is_alive && now - process.alive_at > kSweepMillis / 2;
    if (has_died) SpoolKillReport(process);
    if (is_alive && now > process.must_die_by) process.before_kill.reset();
    // A zombie's parent has yet to send its notice.
    if (is_alive || (!process.before_kill && kill(pid, 0) == 0)) process.alive_at = now;
  }
  for (; !claimable_.empty() && (is_last || claimable_.front().until < now); claimable_.pop_front())
    Spool(std::move(claimable_.front().report), /*parent=*/-1);
  std::erase_if(processes_, [&](const auto& each) {
    return now - each.second.alive_at > kFollowsWithinMillis && !each.second.before_kill;
  });
  std::erase_if(groups_killed_at_,
                [&](const auto& each) { return now - each.second > kFollowsWithinMillis; });
}

DeathWatch::Process& DeathWatch::ProcessOf(pid_t pid) {
  Process& process = processes_[pid];
  process.alive_at = spool::CoarseMillis();
  return process;
}

bool DeathWatch::HasLostChild(const Process& process, int signal) {
  return process.child_signal == signal &&
         spool::CoarseMillis() - process.child_died_at < kFollowsWithinMillis;
}

}  // namespace treefall::cli
