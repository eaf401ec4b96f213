// Aborts, and has the crashpad_handler that its argument names write a minidump into ./dumps.
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static const char* handler;

static void dump(int number, siginfo_t* info, void* context) {
  struct {
    void *info, *context;
    pid_t thread;
  } exception = {info, context, gettid()};
  char flag[64];
  snprintf(flag, sizeof flag, "--trace-parent-with-exception=%p", (void*)&exception);
  prctl(PR_SET_PTRACER, getpid());
  if (fork() == 0) execl(handler, handler, "--database=dumps", "--no-periodic-tasks", flag, NULL);
  wait(NULL);
  _exit(number);
}

__attribute__((noipa)) void refuse(void) {
  abort();  // refuse
}

int main(int argc, char** argv) {
  handler = argv[argc - 1];
  sigaction(SIGABRT, &(struct sigaction){.sa_sigaction = dump, .sa_flags = SA_SIGINFO}, NULL);
  refuse();  // main
}
