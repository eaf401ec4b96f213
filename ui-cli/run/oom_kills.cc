#include "ui-cli/run/oom_kills.h"

#include <algorithm>
#include <fstream>
#include <utility>

namespace treefall::cli {
namespace {

constexpr size_t kTicksKept = 3;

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
    const std::string group = top + line.substr(line.find(':', line.find(':') + 1) + 1);
    if (const auto count = CountIn(group + file)) return count;
    // A container may have its own group mounted at the top, while /proc shows the host's path.
    if (std::ifstream(group + "/cgroup.procs")) continue;
    if (const auto count = CountIn(top + file)) return count;
  }
  return std::nullopt;
}

OomKills::OomKills(std::string root) : root_(std::move(root)) { Tick(); }

void OomKills::Tick() {
  counts_.push_back(CountOomKills(root_).value_or(UINT64_MAX));
  if (counts_.size() > kTicksKept) counts_.pop_front();
}

bool OomKills::TakeRecent() {
  const uint64_t known = std::max(taken_, counts_.front());
  if (CountOomKills(root_).value_or(0) <= known) return false;
  taken_ = known + 1;
  return true;
}

}  // namespace treefall::cli
