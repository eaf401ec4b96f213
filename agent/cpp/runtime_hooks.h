// Hooks into the C++ runtime: records the stack at each `throw` for as long as the thrown object
// lives, and intercepts std::terminate. Any thread may call these functions.
#pragma once

#include <cstdint>
#include <exception>
#include <span>
#include <vector>

#include "treefall/exception_group.h"

namespace treefall::cpp {

// Returns the address of the complete thrown object.
const void* ObjectOf(const std::exception_ptr& error);

// Both return frames outermost first. FramesOfThrow is empty for an object that was never thrown.
std::vector<Frame> FramesOfThrow(const void* object);
std::vector<Frame> FramesOf(std::span<const uintptr_t> backtrace);

void MarkReported(const void* object);
bool WasReported(const void* object);

// Hooks `throw` when the agent was loaded with dlopen, where symbol interposition has no effect.
void RedirectThrows();

// Makes std::terminate call `report` and then the program's terminate handler, whether the program
// sets that handler before or after this call. This library interposes std::set_terminate.
void HookTerminate(void (*report)());

}  // namespace treefall::cpp
