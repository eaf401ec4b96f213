// Finds, creates and lists the folders of the spools on a host.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace treefall::spool {

// Where a spool's reports are sent. Together with the user id, it determines the spool's name.
struct Destination {
  std::string server = "127.0.0.1:7411";
  std::string project = "default";
  std::string token;
  bool tls = false;
  // A file of CA certificates to trust instead of the system's. Setting it enables TLS.
  std::string tls_ca;

  // Splits `server` at its commas, and removes spaces. The result is never empty.
  std::vector<std::string> Servers() const;
  bool UsesTls() const { return tls || !tls_ca.empty(); }
  bool operator==(const Destination&) const = default;
};

// Returns the project named in a token that the daemon issued, or "" for any other token.
// daemon/service/access defines the format of tokens.
std::string ProjectOfToken(const std::string& token);

// Returns this process's variables that name proxies and CA certificates, as "NAME=VALUE".
std::vector<std::string> NetworkVariables();

// Returns the candidate folders for this user's spool for `destination`, best first: under `chosen`
// (if not empty), the XDG state folder, the temporary folder and /dev/shm. None need exist.
std::vector<std::string> SpoolPaths(const std::string& chosen, const Destination& destination);

// Whether `folder` is a folder, not a link, that this user owns and that is not world-writable.
bool IsPrivateFolder(const std::string& folder);

// Creates `folder` and any missing parents, and sets its mode to 0700. Fails unless IsPrivateFolder
// then holds.
bool MakePrivateFolder(const std::string& folder);

// Returns the other spools of the same user and project that are next to `folder`, the spool of
// `destination`. A sibling has another token, other TLS or proxy settings, an isolated network, a
// subset of the servers, or an earlier layout.
std::vector<std::string> SiblingsOf(const std::string& folder, const Destination& destination);

// The paths of a spool's segments, oldest first.
std::vector<std::string> SegmentsOf(const std::string& folder);

struct Usage {
  uint64_t bytes = 0;  // Of the segments, the shared sources and the counters.
  uint64_t files = 0;  // Segments and shared sources.
};
Usage UsageOf(const std::string& folder);

}  // namespace treefall::spool
