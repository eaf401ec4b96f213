// A thread whose stack has overflowed can run a handler only on another stack.
#pragma once

#include <pthread.h>

namespace treefall::agent {

// Gives the calling thread one, until it ends, unless it has one.
void GiveSignalStack();

// As pthread_create, for a thread that first takes one.
int CreateThreadWithSignalStack(pthread_t* thread, const pthread_attr_t* attributes,
                                void* (*routine)(void*), void* argument);

}  // namespace treefall::agent
