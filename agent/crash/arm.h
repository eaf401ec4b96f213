// Before a crash: sets up all that the handler will need. None of it is signal-safe, and callers
// take turns.
#pragma once

#include <pthread.h>

namespace treefall::agent {

// From now on a fatal signal starts the program `inspector` with `environment`, which ends in null.
// Both are copied. Calling it again replaces them. A signal that is ignored stays so.
void Arm(const char* inspector, const char* const* environment);

// Puts the handler back where another has taken it off along with itself.
void Rearm();

// One more variable, "NAME=VALUE", that replaces the one given here before.
void SetChangingVariable(const char* variable);

// Later fatal signals are passed on with no report, also by the copy of all this that
// `treefall run` has preloaded.
void Disarm();

// Gives the calling thread one, until it ends, unless it has one.
void GiveSignalStack();

// As pthread_create, for a thread that first takes one.
int CreateThreadWithSignalStack(pthread_t* thread, const pthread_attr_t* attributes,
                                void* (*routine)(void*), void* argument);

}  // namespace treefall::agent
