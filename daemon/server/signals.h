// The signals that control the daemon: SIGTERM and SIGINT stop it, and SIGHUP reloads its settings.
#pragma once

namespace treefall {

// These keep the signals pending for AwaitSignal. Call them before any thread starts, so that all
// threads inherit the mask.
void BlockReloadSignal();
void BlockStopSignals();

// Waits for the next of the three signals, and returns it.
int AwaitSignal();

// From now on, SIGTERM or SIGINT ends the process at once.
void ExitOnNextStopSignal();

}  // namespace treefall
