// Where spools are on a host.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace treefall::spool {

// Where a spool's reports go. With the user, it names the spool.
struct Destination {
  std::string server = "127.0.0.1:7411";
  std::string project = "default";
  std::string token;
  bool tls = false;
  // A file of the authorities to trust, in place of the system's. It turns TLS on.
  std::string tls_ca;

  bool UsesTls() const { return tls || !tls_ca.empty(); }
  bool operator==(const Destination&) const = default;
};

// The project that a token was made for, as daemon/service/access/secrets.h has it; empty for any
// other.
std::string ProjectOfToken(const std::string& token);

// The folders that this user's spool for `destination` may be, best first: in `chosen` (if not
// empty), the XDG state folder, the temporary folder and shared memory. None need exist.
std::vector<std::string> Places(const std::string& chosen, const Destination& destination);

// Whether `folder` is a real folder that this user owns and nobody else can write to.
bool IsOwnFolder(const std::string& folder);

// Creates `folder` and its parents where they are missing. Fails unless it is then the user's own,
// which it closes to others.
bool MakeOwnFolder(const std::string& folder);

// The other spools beside `folder`, which is that of `destination`, with the same user and project:
// those of other tokens, of other settings for TLS, or of a part of its list of servers.
std::vector<std::string> SiblingsOf(const std::string& folder, const Destination& destination);
bool HasSameServers(const std::string& folder, const std::string& sibling);

// The paths of a spool's segments, oldest first.
std::vector<std::string> SegmentsOf(const std::string& folder);

// The size of all of a spool's segments.
uint64_t BytesOf(const std::string& folder);

}  // namespace treefall::spool
