#include "agent/spool/server_address.h"

#include <algorithm>
#include <charconv>

namespace treefall::spool {
namespace {

bool HasOnlyAlphanumericsOr(std::string_view others, std::string_view text) {
  return std::ranges::all_of(text, [&](char c) {
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') ||
           others.find(c) != std::string_view::npos;
  });
}

}  // namespace

std::optional<ServerAddress> ParseServer(std::string_view server) {
  ServerAddress address;
  if (server.starts_with("http://") || server.starts_with("https://")) {
    address.scheme = server.substr(0, server.find(':'));
    address.port = address.scheme == "http" ? 80 : 443;
    server.remove_prefix(address.scheme.size() + 3);
    const size_t slash = std::min(server.find('/'), server.size());
    if (!HasOnlyAlphanumericsOr("/-._~%!$&'()*+;=:@", server.substr(slash))) return std::nullopt;
    server = server.substr(0, slash);
  }
  const size_t colon = server.rfind(':');
  if (colon != std::string_view::npos && !server.ends_with(']')) {
    const auto [end, error] =
        std::from_chars(server.data() + colon + 1, server.end(), address.port);
    if (error != std::errc() || end != server.end()) return std::nullopt;
    server = server.substr(0, colon);
  }
  address.host = server;
  const bool is_bracketed = server.starts_with('[') && server.ends_with(']');
  const bool is_valid = !server.empty() && address.port > 0 && address.port < 65536 &&
                        HasOnlyAlphanumericsOr(is_bracketed ? "[]:.%" : "._-", server);
  return is_valid ? std::optional(address) : std::nullopt;
}

}  // namespace treefall::spool
