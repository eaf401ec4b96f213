#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "agent/spool/control.h"
#include "agent/spool/place.h"

namespace treefall::agent {

struct Delivery {
  spool::Destination destination;
  std::string spool;    // The folder that the user chose, if any.
  std::string courier;  // The path of the courier's executable.
  uint64_t max_spool_bytes = uint64_t{256} << 20;

  bool operator==(const Delivery&) const = default;
};

// Starts a courier for this spool unless one is running or starting. Warns, once, if it cannot.
void EnsureCourier(const spool::Control& control, const Delivery& delivery);

// Starts a courier for each place where an earlier run left reports.
void ResumeDelivery(const Delivery& delivery);

// Writes "treefall: MESSAGE" on standard error, where that cannot block or raise a signal.
void Warn(std::string_view message);

}  // namespace treefall::agent
