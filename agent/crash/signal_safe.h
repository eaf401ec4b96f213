// The handler of fatal signals, and the state that it shares with the code that installs it.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <csignal>

namespace treefall::agent {

// Never freed, since a handler on another thread may be reading it.
struct InspectorCommand {
  char* arguments[3];
  char** environment;  // The first entry belongs to SetMutableVariable.
};

struct Armed {
  std::atomic<InspectorCommand*> command;
  struct sigaction previous[NSIG];
  // The pid of the process that is making a report, and of the one that has finished it. These are
  // pids rather than flags because a forked child inherits its parent's values.
  std::atomic<pid_t> reporting_in;
  std::atomic<pid_t> reported_in;
};

extern Armed g_armed;

void OnFatalSignal(int number, siginfo_t* info, void* context);

// If another thread has crashed, waits for its signal to end the process. Otherwise does nothing.
void WaitForCrashingThread();

}  // namespace treefall::agent
