// Notes the stack at each `throw`, for as long as what was thrown lives. Any thread may call these.
#pragma once

#include <cstdint>
#include <exception>
#include <vector>

#include "treefall/exception_group.h"

namespace treefall::cpp {

// The addresses that the calling thread will return to, innermost first, less Treefall's own.
std::vector<uintptr_t> Backtrace();

// The whole object that was thrown.
const void* ObjectOf(const std::exception_ptr& error);

// Outermost first. Empty for an object that was never thrown.
std::vector<Frame> FramesOfThrow(const void* object);
std::vector<Frame> FramesOf(const std::vector<uintptr_t>& backtrace);

void MarkReported(const void* object);
bool WasReported(const void* object);

// For a program that loaded the agent with dlopen, whose calls it does not get by linking.
void RedirectThrows();

// From now on std::terminate calls `report` first, and then the program's handler, whether that was
// set before this or after. For that, this library stands in for std::set_terminate.
void WatchTerminate(void (*report)());

}  // namespace treefall::cpp
