#include "agent/spool/paths.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <cstdlib>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "agent/spool/format.h"
#include "agent/spool/server_address.h"
#include "agent/spool/system.h"

namespace treefall::spool {
namespace {

std::string HashOf(const std::string& text) { return Hex64(XXH3_64bits(text.data(), text.size())); }

// The XDG specification treats a relative path as unset.
std::string AbsoluteVariable(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr && value[0] == '/' ? value : "";
}

std::string Absolute(const std::string& path) {
  char here[PATH_MAX];
  if (path.starts_with('/') || getcwd(here, sizeof here) == nullptr) return path;
  return here + ("/" + path);
}

// The order in which the user listed the servers must not change the spool's name.
std::vector<std::string> SortedServers(const Destination& destination) {
  std::vector<std::string> servers = destination.Servers();
  std::ranges::sort(servers);
  return servers;
}

// A courier that predates counters and shared sources would send reports without them. It never
// looks in a folder that has this in its name.
constexpr char kLayout[] = "v2-";

// Returns a spool's name without the final hash. Bit i of `left_out` excludes `servers[i]`.
std::string StemOf(const std::vector<std::string>& servers, const std::string& project,
                   const char* layout = kLayout, uint64_t left_out = 0) {
  std::string list;
  for (const std::string& server : servers) {
    if ((left_out & 1) == 0) list += (list.empty() ? "" : ",") + server;
    left_out >>= 1;
  }
  return "treefall-" + std::to_string(geteuid()) + "-" + layout + HashOf(list + " " + project) +
         "-";
}

// Returns the stem for each non-empty subset of the servers. A very long list gives only its own.
std::vector<std::string> StemsOfSubsets(const Destination& destination) {
  constexpr size_t kMaxServersForSubsets = 8;
  const std::vector<std::string> servers = SortedServers(destination);
  const uint64_t subsets = servers.size() > kMaxServersForSubsets ? 1 : (1U << servers.size()) - 1;
  std::vector<std::string> stems;
  for (const char* layout : {"", kLayout}) {
    for (uint64_t subset = 0; subset < subsets; ++subset)
      stems.push_back(StemOf(servers, destination.project, layout, subset));
  }
  return stems;
}

// Names this process's network namespace if that has no route, as in a sandbox. A courier that
// starts there must not lock the host's other processes out of their spool.
std::string IsolatedNetwork() {
  char routes[256];  // The heading and each route are a line of 128 bytes.
  const ScopedFd file(open("/proc/self/net/route", O_RDONLY | O_CLOEXEC));
  struct stat network{};
  if (!file || read(file.get(), routes, sizeof routes) == sizeof routes ||
      stat("/proc/self/ns/net", &network) != 0) {
    return "";
  }
  return "\nnetwork " + std::to_string(network.st_ino);
}

// A courier keeps the settings that it started with, so other settings need another spool.
std::string HashOfAccess(const Destination& destination) {
  std::string text = destination.token + IsolatedNetwork();
  if (destination.UsesTls()) text += "\ntls " + destination.tls_ca;
  bool may_use_proxy = false, is_https = false;
  for (const std::string& server : destination.Servers()) {
    const std::optional<ServerAddress> address = ParseServer(server);
    may_use_proxy |= address && address->MayUseProxy();
    is_https |= address && address->scheme == "https";
  }
  for (const std::string& variable : NetworkVariables()) {
    if (variable.starts_with("SSL_") ? is_https : may_use_proxy) text += "\n" + variable;
  }
  return HashOf(text);
}

}  // namespace

std::vector<std::string> Destination::Servers() const {
  std::vector<std::string> servers(1);
  for (const char c : server) {
    if (c == ',') {
      servers.emplace_back();
    } else if (c != ' ') {
      servers.back() += c;
    }
  }
  return servers;
}

std::string ProjectOfToken(const std::string& token) {
  constexpr size_t kRandomAt = 4, kProjectAt = 45;
  if (token.size() <= kProjectAt || !token.starts_with("tf") || token[kRandomAt - 1] != '_' ||
      token.find_first_not_of("0123456789abcdef", kRandomAt) != kProjectAt - 1 ||
      token[kProjectAt - 1] != '_') {
    return "";
  }
  std::string project;
  for (size_t at = kProjectAt; at < token.size(); ++at) {
    const bool is_escape = token[at] == '_';
    const char c = token[is_escape ? ++at : at];
    project += !is_escape ? c : c == 'd' ? '-' : c == 'p' ? '.' : '_';
  }
  return project;
}

std::vector<std::string> NetworkVariables() {
  std::vector<std::string> variables;
  for (const std::string name :
       {"https_proxy", "HTTPS_PROXY", "http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY",
        "no_proxy", "NO_PROXY", "grpc_proxy", "SSL_CERT_FILE", "SSL_CERT_DIR"}) {
    const char* value = std::getenv(name.c_str());
    if (value == nullptr || *value == '\0') continue;
    variables.push_back(name + "=" + (name.starts_with("SSL_") ? Absolute(value) : value));
  }
  return variables;
}

std::vector<std::string> SpoolPaths(const std::string& chosen, const Destination& destination) {
  std::vector<std::string> roots;
  if (!chosen.empty()) roots.push_back(Absolute(chosen));
  if (const std::string state = AbsoluteVariable("XDG_STATE_HOME"); !state.empty()) {
    roots.push_back(state + "/treefall");
  } else if (const std::string home = AbsoluteVariable("HOME"); !home.empty()) {
    roots.push_back(home + "/.local/state/treefall");
  }
  const std::string temporary = AbsoluteVariable("TMPDIR");
  roots.push_back(temporary.empty() ? "/tmp" : temporary);
  roots.emplace_back("/dev/shm");

  const std::string name =
      "/" + StemOf(SortedServers(destination), destination.project) + HashOfAccess(destination);
  for (std::string& root : roots) root += name;
  return roots;
}

bool IsPrivateFolder(const std::string& folder) {
  struct stat status{};
  if (lstat(folder.c_str(), &status) != 0) return false;
  errno = EACCES;
  // Group write access is allowed, because container runtimes grant it on mounted volumes.
  return S_ISDIR(status.st_mode) && status.st_uid == geteuid() && (status.st_mode & S_IWOTH) == 0;
}

bool MakePrivateFolder(const std::string& folder) {
  if (IsPrivateFolder(folder)) {
    chmod(folder.c_str(), 0700);
    return true;
  }
  for (size_t slash = 0; (slash = folder.find('/', slash + 1)) != std::string::npos;) {
    mkdir(folder.substr(0, slash).c_str(), 0700);
  }
  return (mkdir(folder.c_str(), 0700) == 0 || errno == EEXIST) && IsPrivateFolder(folder);
}

std::vector<std::string> SiblingsOf(const std::string& folder, const Destination& destination) {
  const std::string root = folder.substr(0, folder.rfind('/') + 1);
  const std::vector<std::string> stems = StemsOfSubsets(destination);
  std::vector<std::string> siblings;
  for (const std::string& name : ListFolder(root)) {
    std::string path = root + name;
    const auto is_stem = [&](const std::string& stem) { return name.starts_with(stem); };
    if (std::ranges::any_of(stems, is_stem) && path != folder && IsPrivateFolder(path)) {
      siblings.push_back(std::move(path));
    }
  }
  return siblings;
}

std::vector<std::string> SegmentsOf(const std::string& folder) {
  const std::string prefix = folder + "/";
  std::vector<std::string> paths;
  for (const std::string& name : ListFolder(folder)) {
    if (name.ends_with(kSegmentSuffix)) paths.push_back(prefix + name);
  }
  return paths;
}

Usage UsageOf(const std::string& folder) {
  const std::string prefix = folder + "/";
  Usage usage;
  for (const std::string& name : ListFolder(folder)) {
    const bool has_reports = name.ends_with(kSegmentSuffix) || name.ends_with(kSourceSuffix);
    struct stat status{};
    if ((!has_reports && name != kCountersName) || stat((prefix + name).c_str(), &status) != 0)
      continue;
    usage.bytes += status.st_size;
    usage.files += has_reports ? 1 : 0;
  }
  return usage;
}

}  // namespace treefall::spool
