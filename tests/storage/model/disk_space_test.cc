#include "storage/model/disk_space.h"

#include <gtest/gtest.h>

namespace treefall {
namespace {

constexpr uint64_t kMiB = 1 << 20, kMaxCap = 10'240 * kMiB;

DiskSpace SpaceOf(uint64_t volume, uint64_t database, uint64_t others) {
  DiskSpace space{.volume = volume * kMiB, .database = database * kMiB};
  space.reserve = space.WantedReserve();
  space.free = (volume - database - others) * kMiB - space.reserve;
  return space;
}

TEST(DefaultCapTest, FollowsTheCapacityAndNeverFalls) {
  EXPECT_EQ(DefaultCap(kMaxCap, SpaceOf(100'000, 1, 0)).bytes(), kMaxCap);
  DefaultCap cap(kMaxCap, SpaceOf(1032, 100, 400));
  EXPECT_EQ(cap.bytes(), 240 * kMiB);
  cap.Update(SpaceOf(1032, 100, 916));
  EXPECT_EQ(cap.bytes(), 240 * kMiB);
  cap.Update(SpaceOf(1032, 100, 0));
  EXPECT_EQ(cap.bytes(), 400 * kMiB);
}

TEST(DefaultCapTest, LeavesRoomForTheLogAndABackup) {
  for (const uint64_t volume : {16, 200, 1032, 20'000}) {
    DiskSpace space = SpaceOf(volume, 0, 0);
    space.database = DefaultCap(kMaxCap, space).bytes();
    space.free -= space.database;
    space.log = space.CheckpointBytes();
    space.free -= space.log;
    EXPECT_GE(space.RoomForBackup(), DiskSpace::BackupBytes(space.database)) << volume;
  }
}

TEST(DefaultCapTest, IsAboveWhatAStoreHasAtTheStart) {
  EXPECT_EQ(DefaultCap(kMaxCap, SpaceOf(1032, 600, 0)).bytes(), 750 * kMiB);
  EXPECT_EQ(DefaultCap(kMaxCap, SpaceOf(1032, 750, 0)).bytes(), 800 * kMiB);
  EXPECT_GT(DefaultCap(kMaxCap, SpaceOf(1032, 950, 0)).bytes(), 950 * kMiB);
  EXPECT_GT(DefaultCap(kMaxCap, SpaceOf(1032, 100, 916)).bytes(), 100 * kMiB);
}

}  // namespace
}  // namespace treefall
