// Sets up, before a crash, everything that the signal handler needs. Nothing here is
// async-signal-safe, and only the functions for signal stacks are thread-safe.
#pragma once

#include <pthread.h>

namespace treefall::agent {

// Installs the handler, so that a fatal signal starts the program `inspector` with the
// null-terminated `environment`. Both arguments are copied, and a second call replaces them.
// Signals that the program ignores stay ignored.
void Arm(const char* inspector, const char* const* environment);

// Reinstalls the handler if another handler, such as faulthandler, removed it when uninstalling.
void Rearm();

// Adds "NAME=VALUE" to the inspector's environment, replacing the variable of the previous call.
void SetMutableVariable(const char* variable);

// Stops reporting fatal signals, both here and in the library that `treefall run` preloaded.
void Disarm();

// Gives the calling thread an alternate signal stack for its lifetime, unless it already has one. A
// thread whose stack has overflowed can run a signal handler only on such a stack.
void InstallSignalStack();

// Like pthread_create, but the new thread first calls InstallSignalStack.
int CreateThreadWithSignalStack(pthread_t* thread, const pthread_attr_t* attributes,
                                void* (*routine)(void*), void* argument);

}  // namespace treefall::agent
