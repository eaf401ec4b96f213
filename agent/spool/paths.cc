#include "agent/spool/paths.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <cstdlib>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "agent/spool/format.h"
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

// Returns a spool's name without the final hash. Bit i of `left_out` excludes `servers[i]`.
std::string StemOf(const std::vector<std::string>& servers, const std::string& project,
                   uint64_t left_out = 0) {
  std::string list;
  for (const std::string& server : servers) {
    if ((left_out & 1) == 0) list += (list.empty() ? "" : ",") + server;
    left_out >>= 1;
  }
  return "treefall-" + std::to_string(geteuid()) + "-" + HashOf(list + " " + project) + "-";
}

// Returns the stem for each non-empty subset of the servers. A very long list gives only its own.
std::vector<std::string> StemsOfSubsets(const Destination& destination) {
  constexpr size_t kMaxServersForSubsets = 8;
  const std::vector<std::string> servers = SortedServers(destination);
  const uint64_t subsets = servers.size() > kMaxServersForSubsets ? 1 : (1U << servers.size()) - 1;
  std::vector<std::string> stems(subsets);
  for (uint64_t subset = 0; subset < subsets; ++subset)
    stems[subset] = StemOf(servers, destination.project, subset);
  return stems;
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
      "/" + StemOf(SortedServers(destination), destination.project) +
      HashOf(destination.token + (destination.UsesTls() ? "\ntls " + destination.tls_ca : ""));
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

bool HasSameServers(const std::string& folder, const std::string& sibling) {
  return sibling.starts_with(std::string_view(folder).substr(0, folder.rfind('-') + 1));
}

std::vector<std::string> SegmentsOf(const std::string& folder) {
  const std::string prefix = folder + "/";
  std::vector<std::string> paths;
  for (const std::string& name : ListFolder(folder)) {
    if (name.ends_with(kSegmentSuffix)) paths.push_back(prefix + name);
  }
  return paths;
}

uint64_t BytesOf(const std::string& folder) {
  uint64_t bytes = 0;
  for (const std::string& path : SegmentsOf(folder)) {
    if (struct stat status{}; stat(path.c_str(), &status) == 0) bytes += status.st_size;
  }
  return bytes;
}

}  // namespace treefall::spool
