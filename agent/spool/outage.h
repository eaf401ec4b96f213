// Tells a program's user, once, that reports are not arriving.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

#include "agent/spool/control.h"
#include "agent/spool/paths.h"

namespace treefall::spool {

// Writes "treefall: MESSAGE" to standard error, unless the write could block or raise a signal.
void Warn(std::string_view message);

// Whether the courier's last attempt failed, other than by the daemon's being busy.
bool IsOutage(DaemonState state);

// Whether there is an outage that did not end before ControlBlock::progress had the value `since`.
// Between two attempts, the state may be from before the daemon came back.
bool IsOutageSince(const Control& control, uint32_t since);

// Identifies who reads this process's warnings: its standard error and its process group. The
// workers of a server have the same audience, and so have `treefall run` and its program.
uint64_t Audience();

// Prints the cause of an outage, unless `audience` has had it. An outage that may be a daemon's
// restart is mentioned only if `is_last_chance`. Returns whether the audience knows of the outage.
bool WarnOfOutage(const Control& control, uint64_t audience, bool is_last_chance = false);

// One `treefall-monitor watch` covers the reports that a process makes for this long.
inline constexpr int64_t kWatchMillis = 10'000;

// How long a process waits at exit for its reports to be delivered. It has to wait because the
// courier is killed too when a container stops.
inline constexpr int64_t kExitWaitMillis = 2000;

// Waits while `is_pending`, until `deadline` on the clock of CoarseMillis. If the daemon is down or
// busy, waits only briefly for one more attempt. Returns whether reports are still pending.
bool AwaitAtExit(const Control& control, const Destination& destination, int64_t deadline,
                 const std::function<bool()>& is_pending);

// Waits in that way for every spool in SpoolPaths(chosen, destination), and warns of an outage.
void AwaitDelivery(const std::string& chosen, const Destination& destination);

}  // namespace treefall::spool
