#include "agent/core/courier_link.h"

#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <utility>
#include <vector>

#include "agent/core/launch.h"
#include "agent/spool/segment_reader.h"

namespace treefall::agent {
namespace {

// A courier that has not taken its lock this long after its launch is presumed dead.
constexpr int64_t kStartMillis = 2000;

std::vector<std::string> CourierEnvironment(const spool::Destination& destination) {
  // The token goes here because anyone may read a command line.
  std::vector<std::string> environment{"TREEFALL_TOKEN=" + destination.token,
                                       "TREEFALL_TLS_CA=" + destination.tls_ca};
  if (destination.tls) environment.emplace_back("TREEFALL_TLS=1");
  if (const char* libraries = std::getenv("LD_LIBRARY_PATH")) {
    environment.push_back(std::string("LD_LIBRARY_PATH=") + libraries);
  }
  return environment;
}

}  // namespace

void EnsureCourier(const spool::Control& control, const Delivery& delivery) {
  const int64_t now = spool::CoarseMillis();
  int64_t launched = control->launched_at_ms;
  if (launched != 0 && launched <= now && now - launched < kStartMillis) return;
  // One that says it is absent may still hold the lock on its way out. The new one waits for it.
  const auto probe = [&] { return control.HasCourier() ? 0 : (errno == EMFILE ? EMFILE : ESRCH); };
  errno = 0;
  if (control->courier != spool::CourierState::kAbsent && WithDescriptors(probe) == 0) return;
  if (!control->launched_at_ms.compare_exchange_strong(launched, now)) return;

  control->daemon = spool::DaemonState::kPresumedUp;
  const spool::Destination& to = delivery.destination;
  const int error = LaunchDetached({delivery.courier, control.folder(), to.server, to.project},
                                   CourierEnvironment(to));
  if (error == 0) return;
  control->daemon = spool::DaemonState::kDown;  // So that nobody waits for it at exit.
  if (static bool warned = false; !std::exchange(warned, true)) {
    Warn("cannot start " + delivery.courier + ": " + std::strerror(error) + "; reports wait in " +
         control.folder());
  }
}

void ResumeDelivery(const Delivery& delivery) {
  for (const std::string& folder : spool::Places(delivery.spool, delivery.destination)) {
    const bool left =
        (spool::IsOwnFolder(folder) && !spool::SegmentsOf(folder).empty()) ||
        std::ranges::any_of(spool::SiblingsOf(folder, delivery.destination), spool::HasUndelivered);
    if (!left || !spool::MakeOwnFolder(folder)) continue;
    if (const std::optional<spool::Control> control = spool::Control::Open(folder)) {
      EnsureCourier(*control, delivery);
      control->Ring();
    }
  }
}

void Warn(std::string_view message) {
  pollfd output{.fd = STDERR_FILENO, .events = POLLOUT};
  if (poll(&output, 1, 0) != 1 || output.revents != POLLOUT) return;
  const std::string line = std::string("treefall: ").append(message) + "\n";
  std::ignore = write(STDERR_FILENO, line.data(), line.size());
}

}  // namespace treefall::agent
