// The agent's alternate signal stacks. A thread whose stack has overflowed can run a signal handler
// only on such a stack.
#pragma once

#include <csignal>

namespace treefall::agent {

// Gives the calling thread a stack for its lifetime. It is used while the program has set none.
void AllocateSignalStack();

// Makes the kernel use the calling thread's stack, if the program has set none. Async-signal-safe.
void EnableSignalStack();

// Whether `stack` is the one that the agent gave the calling thread. Async-signal-safe.
bool IsAgentSignalStack(const stack_t& stack);

}  // namespace treefall::agent
