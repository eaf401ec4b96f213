#pragma once

#include <cstdint>
#include <string>

#include "absl/status/statusor.h"

namespace treefall {

// Where a server listens.
struct Address {
  std::string ip;  // Numeric, and without brackets.
  uint16_t port = 0;

  // HOST:PORT, with brackets around an IPv6 host.
  std::string Text() const;
  bool IsLoopback() const;
};

// Reads HOST:PORT. A name stands for one of its addresses, IPv4 first. InvalidArgument otherwise.
absl::StatusOr<Address> ResolveAddress(const std::string& text);

// The errno that listening on `address` would meet now, or 0.
int ProbeListen(const Address& address);

// Names the cause of that errno and its mend. `flag` is the one that gave the address.
absl::Status ListenError(const Address& address, const char* flag, int error);

}  // namespace treefall
