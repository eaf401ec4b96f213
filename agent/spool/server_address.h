// Parses the address of one daemon, for the agents' settings and the CLI alike.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace treefall::spool {

inline constexpr char kServerForms[] =
    "give HOST:PORT, as in '127.0.0.1:7411', or a URL, as in 'https://example.com/treefall', or "
    "several with commas";

struct ServerAddress {
  std::string scheme;  // "http" or "https", or empty for gRPC.
  std::string host;    // An IPv6 address keeps its brackets.
  int port = 0;
};

// Accepts HOST:PORT, and http[s]://HOST[:PORT][/PATH]. treefall/_settings.py has the same rule.
std::optional<ServerAddress> ParseServer(std::string_view server);

inline bool IsServer(std::string_view server) { return ParseServer(server).has_value(); }

}  // namespace treefall::spool
