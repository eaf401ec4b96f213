#include "daemon/service/remap/loading_cache.h"

#include <gtest/gtest.h>

#include <atomic>
#include <latch>
#include <thread>
#include <vector>

namespace treefall {
namespace {

LoadingCache::Sized Number(int value, size_t bytes = 0) {
  return {std::make_shared<const int>(value), bytes};
}

TEST(LoadingCacheTest, LoadsAValueOnceWithoutBlockingOtherKeys) {
  LoadingCache cache(1 << 20);
  std::atomic<int> loaded = 0;
  std::latch started(1), may_end(1);
  const auto ask = [&] {
    const auto value = cache.Get<int>("slow", [&] {
      if (++loaded == 1) started.count_down();
      may_end.wait();
      return Number(7);
    });
    EXPECT_EQ(*value, 7);
  };
  {
    const std::jthread first(ask), second(ask), third(ask);
    started.wait();
    EXPECT_EQ(*cache.Get<int>("quick", [] { return Number(8); }), 8);
    may_end.count_down();
  }
  EXPECT_EQ(loaded, 1);
}

TEST(LoadingCacheTest, EvictsTheLeastRecentlyUsed) {
  LoadingCache cache(250'000);
  std::string loaded;
  for (const char* key : {"a", "b", "a", "c", "a", "b"}) {
    cache.Get<int>(key, [&] {
      loaded += key;
      return Number(0, 100'000);
    });
  }
  EXPECT_EQ(loaded, "abcb");
}

TEST(LoadingCacheTest, CachesOneOversizedValueButNeverNull) {
  LoadingCache cache(10);
  EXPECT_EQ(cache.Get<int>("key", [] { return LoadingCache::Sized(); }), nullptr);
  EXPECT_EQ(*cache.Get<int>("key", [] { return Number(1, 1000); }), 1);
  EXPECT_EQ(*cache.Get<int>("key", [] { return Number(2); }), 1);
}

}  // namespace
}  // namespace treefall
