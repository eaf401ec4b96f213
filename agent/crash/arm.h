// The interface of the crash handler. A process may have several copies of this library: the one
// that `treefall run` preloads, and one in each agent. The first to be armed does the work for all.
#pragma once

#include <pthread.h>

#include <csignal>

namespace treefall::agent {

// Installs the handler, so that a death by a fatal signal starts the program `inspector` with the
// null-terminated `environment`. Both arguments are copied, and a second call replaces them. The
// program's own handlers, earlier or later, run as they would without it. Not thread-safe.
void Arm(const char* inspector, const char* const* environment);

// Whether any copy of this library has installed the handler. Not thread-safe.
bool IsHandlerInstalled();

// Sets the encoded tags of a crash report. Not thread-safe.
void SetCrashTags(const char* tags);

// Stops reporting fatal signals. Not thread-safe.
void Disarm();

// Reports the calling thread now, and returns when the report is spooled. `signal` may be null. If
// `is_death`, the process gets no further crash report, and a fault that the thread is handling is
// reported instead, as a signal. Does nothing unless armed. Async-signal-safe.
void ReportCallingThread(const char* mechanism, const siginfo_t* signal, bool is_death);

// Like pthread_create, but the new thread has an alternate signal stack for its lifetime.
int CreateThreadWithSignalStack(pthread_t* thread, const pthread_attr_t* attributes,
                                void* (*routine)(void*), void* argument);

}  // namespace treefall::agent
