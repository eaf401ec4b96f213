#include "ui-cli/run/oom_counter.h"

#include <fstream>

namespace treefall::cli {
namespace {

std::optional<uint64_t> CountIn(const std::string& path) {
  std::ifstream file(path);
  std::string name;
  for (uint64_t count = 0; file >> name >> count;) {
    if (name == "oom_kill") return count;
  }
  return std::nullopt;
}

}  // namespace

std::optional<uint64_t> CountOomKills(const std::string& root) {
  std::ifstream groups(root + "/proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {
    const bool is_unified = line.starts_with("0::");
    if (!is_unified && line.find(":memory:") == std::string::npos) continue;
    const std::string top = root + (is_unified ? "/sys/fs/cgroup" : "/sys/fs/cgroup/memory");
    const char* file = is_unified ? "/memory.events" : "/memory.oom_control";
    const std::string own = top + line.substr(line.find(':', line.find(':') + 1) + 1);
    if (const auto count = CountIn(own + file)) return count;
    // A container may have its own group mounted at the top, and yet be told the host's path.
    if (std::ifstream(own + "/cgroup.procs")) continue;
    if (const auto count = CountIn(top + file)) return count;
  }
  return std::nullopt;
}

}  // namespace treefall::cli
