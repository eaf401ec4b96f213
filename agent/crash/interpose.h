// Intercepts the functions of libc that would reveal the agent's handler, replace it, leave a
// program's handler, or take away what a report needs.
#pragma once

namespace treefall::agent {

// Intercepts them in every object that is or will be loaded. From then on, FindInterposer returns
// `self` to every copy of this library in the process. Call it at most once.
void Interpose(const void* self);

// Returns what a copy of this library passed to Interpose, or null.
const void* FindInterposer();

}  // namespace treefall::agent
