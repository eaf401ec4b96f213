// Sees to it that each death in the program's process tree has exactly one report. It reports those
// that no agent did: a SIGKILL, a worker that timed out, and a crash that no handler saw.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <deque>
#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

#include "agent/core/settings.h"
#include "treefall/v1/report.pb.h"
#include "ui-cli/run/notice_socket.h"
#include "ui-cli/run/oom_kills.h"
#include "ui-cli/run/process_tree.h"

namespace treefall::cli {

class DeathWatch {
 public:
  // `program` is the name as the user typed it. Without `settings`, nothing is reported.
  DeathWatch(const std::string& program, std::optional<agent::Settings> settings);

  bool is_static() const { return is_static_; }
  const NoticeSocket& socket() const { return socket_; }

  // Starts the thread that handles notices. `child` is the process that runs the program.
  void Start(pid_t child);

  // Reaps the children that have ended, which for PID 1 include orphans. Once the program has
  // ended, makes the last reports, stops the thread and returns the program's wait status.
  std::optional<int> Reap();

 private:
  // Times are those of spool::CoarseMillis.
  struct Process {
    int64_t alive_at = 0;  // When it was last known to be alive.
    bool is_reported = false;
    bool is_exempt = false;
    bool has_killed_itself = false;
    bool expects_kill = false;
    bool claims_children = false;
    pid_t dies_with_thread = 0;
    // The last death among its children.
    int child_signal = 0;
    int64_t child_died_at = 0;
    // That death is handled already, which matters if its notice comes without a pid.
    bool is_child_handled = false;
    // Made before another process sent it a signal, and kept only if it dies by `must_die_by`.
    std::optional<v1::Report> before_kill;
    int64_t must_die_by = 0;
    pid_t parent = 0;  // At that time.
  };

  // A job queue reports a lost worker itself, with its job. If it does not, this report is spooled.
  struct Claimable {
    v1::Report report;
    int64_t until;
  };

  void Serve();
  bool Handle(const agent::RunNotice& notice, pid_t sender);
  void OnKilling(pid_t pid, int signal, pid_t killer);
  void OnDeath(const agent::RunNotice& notice);
  void HandleUnnoticedDeaths();
  void NoteChildDeath(pid_t parent, int signal, bool is_handled);
  void SpoolKillReport(Process& process);
  void Spool(v1::Report report, pid_t parent);
  // Notices the deaths of which no notice came, and forgets old ones.
  void Sweep(bool is_last);
  Process& ProcessOf(pid_t pid);
  static bool HasLostChild(const Process& process, int signal);

  const std::string name_;
  const bool is_static_;
  const std::optional<agent::Settings> settings_;
  const NoticeSocket socket_;
  pid_t child_ = 0;
  std::thread thread_;

  // Guards the members below. Reap holds it too, or it would take the stops of a traced child.
  std::mutex mutex_;
  std::map<pid_t, Process> processes_;
  std::map<pid_t, int64_t> groups_killed_at_;
  std::deque<Claimable> claimable_;
  ProcessTree tree_;
  OomKills oom_kills_;
  int64_t reading_millis_ = 0;  // The recent time for which killers have been kept waiting.
};

}  // namespace treefall::cli
