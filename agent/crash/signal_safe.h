// What the handler shares with the code that arms it.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <csignal>

namespace treefall::agent {

// Never freed, since a handler on another thread may be reading it.
struct InspectorCommand {
  char* arguments[3];
  char** environment;  // Its first is the variable that changes.
};

struct Armed {
  std::atomic<InspectorCommand*> command;
  struct sigaction previous[NSIG];
  // The process in which a report is being made, or was. A forked child has its parent's here.
  std::atomic<pid_t> reporting_in;
  std::atomic<pid_t> reported_in;
};

extern Armed g_armed;

void OnFatalSignal(int number, siginfo_t* info, void* context);

// Returns at once unless another thread has crashed, whose signal should then end the process.
void YieldToCrash();

}  // namespace treefall::agent
