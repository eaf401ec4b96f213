// Where the daemon listens, and the certificate that it presents there.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace treefall {

struct Address {
  std::string ip;  // Numeric, and without brackets.
  uint16_t port = 0;

  // HOST:PORT, with brackets around an IPv6 host.
  std::string Text() const;
  bool IsLoopback() const;
};

// Parses HOST:PORT, or fails with InvalidArgument. A name resolves to one address, preferably IPv4.
absl::StatusOr<Address> ResolveAddress(const std::string& text);

// Return the host and port, or only the host, of a URL or a Host header, in lower case.
std::string AuthorityOf(std::string_view address);
std::string HostOf(std::string_view address);
// Returns the path of a URL, which is empty if it has none.
std::string PathOf(std::string_view url);

// Whether `host` is a loopback address, or a name that always means one.
bool IsLoopbackHost(const std::string& host);

// Returns the errno with which listening on `address` would fail now, or 0.
int ProbeListen(const Address& address);

// Explains that errno and how to fix it. `flag` is the flag that gave the address.
absl::Status ListenError(const Address& address, const char* flag, int error);

// The TLS certificate of both ports, in PEM. Both fields are empty if TLS is off.
struct Certificate {
  std::string chain;
  std::string key;

  bool empty() const { return chain.empty(); }
};

// Fails with InvalidArgument unless `key` is the unencrypted key of the chain's first certificate.
absl::Status CheckCertificate(const Certificate& certificate);

}  // namespace treefall
