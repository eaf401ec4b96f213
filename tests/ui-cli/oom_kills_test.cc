#include "ui-cli/run/oom_kills.h"

#include <gtest/gtest.h>

#include <fstream>
#include <map>

#include "tests/storage/scratch.h"

namespace treefall::cli {
namespace {

std::optional<uint64_t> CountWith(const std::map<std::string, std::string>& files) {
  const ScratchFolder root;
  for (const auto& [name, text] : files) {
    std::filesystem::create_directories((root.path() / name).parent_path());
    std::ofstream(root.path() / name) << text;
  }
  return CountOomKills(root.path());
}

TEST(CountOomKillsTest, ReadsItsOwnGroupInEitherHierarchy) {
  EXPECT_EQ(CountWith({{"proc/self/cgroup", "0::/web\n"},
                       {"sys/fs/cgroup/memory.events", "oom_kill 9\n"},
                       {"sys/fs/cgroup/web/memory.events", "max 7\noom 3\noom_kill 2\n"}}),
            2);
  EXPECT_EQ(
      CountWith({{"proc/self/cgroup", "5:cpu:/a\n4:memory:/docker/3f9a\n0::/\n"},
                 {"sys/fs/cgroup/memory/memory.oom_control", "oom_kill_disable 1\noom_kill 4\n"}}),
      4);
}

TEST(CountOomKillsTest, AGroupWithNoCounterDoesNotUseItsParents) {
  EXPECT_EQ(CountWith({{"proc/self/cgroup", "0::/web\n"},
                       {"sys/fs/cgroup/memory.events", "oom_kill 9\n"},
                       {"sys/fs/cgroup/web/cgroup.procs", "1\n"}}),
            std::nullopt);
}

TEST(OomKillsTest, EachRecentKillExplainsOneDeath) {
  const ScratchFolder root;
  std::filesystem::create_directories(root.path() / "proc/self");
  std::filesystem::create_directories(root.path() / "sys/fs/cgroup");
  std::ofstream(root.path() / "proc/self/cgroup") << "0::/\n";
  const auto set_count = [&](int count) {
    std::ofstream(root.path() / "sys/fs/cgroup/memory.events") << "oom_kill " << count << "\n";
  };
  set_count(5);
  OomKills kills(root.path());
  EXPECT_FALSE(kills.TakeRecent());
  set_count(7);
  kills.Tick();
  EXPECT_TRUE(kills.TakeRecent());
  EXPECT_TRUE(kills.TakeRecent());
  EXPECT_FALSE(kills.TakeRecent());
  set_count(8);
  for (int second = 0; second < 3; ++second) kills.Tick();
  EXPECT_FALSE(kills.TakeRecent());
}

}  // namespace
}  // namespace treefall::cli
