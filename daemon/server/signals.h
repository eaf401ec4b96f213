// The signals that control the daemon: SIGTERM and SIGINT stop it, and SIGHUP reloads its settings.
#pragma once

#include <chrono>

namespace treefall {

// These keep the signals pending for AwaitSignal. Call them before any thread starts, so that all
// threads inherit the mask.
void BlockReloadSignal();
void BlockStopSignals();

// Returns the next of the three signals, or 0 if none comes within `timeout`.
int AwaitSignal(std::chrono::seconds timeout);

// From now on, SIGTERM or SIGINT ends the process at once.
void ExitOnNextStopSignal();

}  // namespace treefall
