#include "agent/core/delivery.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <vector>

#include "agent/core/launch.h"
#include "agent/spool/outage.h"
#include "agent/spool/segment.h"

namespace treefall::agent {
namespace {

// A courier that has not taken its lock this long after its launch is presumed dead.
constexpr int64_t kCourierStartTimeoutMillis = 2000;

std::vector<std::string> CourierEnvironment(const Delivery& delivery) {
  const spool::Destination& destination = delivery.destination;
  std::vector<std::string> environment = spool::NetworkVariables();
  // The token goes here because anyone may read a command line.
  environment.push_back("TREEFALL_TOKEN=" + destination.token);
  environment.push_back("TREEFALL_TLS_CA=" + destination.tls_ca);
  if (destination.tls) environment.emplace_back("TREEFALL_TLS=1");
  AddLibraryPath(delivery.courier, environment);
  return environment;
}

}  // namespace

bool EnsureCourier(const spool::Control& control, const Delivery& delivery, bool watches) {
  const int64_t now = spool::CoarseMillis();
  int64_t launched = control->launched_at_ms;
  if (launched != 0 && launched <= now && now - launched < kCourierStartTimeoutMillis) return false;
  // A courier that has marked itself absent may still hold the lock while it exits. The new courier
  // waits for the lock.
  const auto probe = [&] { return control.HasCourier() ? 0 : (errno == EMFILE ? EMFILE : ESRCH); };
  errno = 0;
  if (control->courier != spool::CourierState::kAbsent && RetryWithFreeDescriptors(probe) == 0)
    return false;
  if (!control->launched_at_ms.compare_exchange_strong(launched, now)) return false;

  control->daemon = spool::DaemonState::kPresumedUp;
  const spool::Destination& to = delivery.destination;
  const std::string monitor = delivery.MonitorPath();
  std::vector<std::string> command{monitor, "courier", control.folder(), to.server, to.project};
  if (watches)
    command.insert(command.end(), {std::to_string(getpid()), std::to_string(spool::Audience())});
  const int error = LaunchDetached(command, CourierEnvironment(delivery), nullptr, watches);
  if (error != 0) control.GiveUp("cannot start " + monitor + ": " + std::strerror(error));
  return error == 0;
}

void ResumeDelivery(const Delivery& delivery) {
  for (const std::string& folder : spool::SpoolPaths(delivery.spool, delivery.destination)) {
    if (!spool::HasWorkForCourier(folder, delivery.destination) ||
        !spool::MakePrivateFolder(folder))
      continue;
    if (const std::optional<spool::Control> control = spool::Control::Open(folder)) {
      EnsureCourier(*control, delivery);
      control->WakeCourier();
    }
  }
}

void WatchDelivery(const spool::Control& control, const Delivery& delivery) {
  std::vector<std::string> environment;
  AddLibraryPath(delivery.courier, environment);
  LaunchDetached({delivery.MonitorPath(), "watch", control.folder(), std::to_string(getpid()),
                  std::to_string(spool::Audience())},
                 environment, nullptr, /*keeps_stderr=*/true);
}

}  // namespace treefall::agent
