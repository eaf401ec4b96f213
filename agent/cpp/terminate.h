#pragma once

namespace treefall::cpp {

// From now on std::terminate calls `report` first, and then the program's handler, whether that was
// set before this or after. For that, this library stands in for std::set_terminate.
void WatchTerminate(void (*report)());

}  // namespace treefall::cpp
