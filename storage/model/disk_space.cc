#include "storage/model/disk_space.h"

#include <algorithm>

namespace treefall {
namespace {

constexpr uint64_t kMebibyte = 1 << 20;

}  // namespace

uint64_t DiskSpace::WantedReserve() const {
  return std::clamp(volume / 16, kMebibyte / 4, 16 * kMebibyte);
}

uint64_t DiskSpace::MinFree() const {
  const uint64_t missing_reserve = WantedReserve() - std::min(reserve, WantedReserve());
  return missing_reserve + std::max(WantedReserve(), std::min(2 * kMebibyte, volume / 8));
}

uint64_t DiskSpace::Capacity() const {
  const uint64_t reachable = database + log + free;
  return reachable - std::min(reachable, MinFree());
}

uint64_t DiskSpace::RoomForBackup() const { return free - std::min(free, MinFree()); }

uint64_t DiskSpace::CheckpointBytes() const {
  return std::clamp((free + log) / 8, kMebibyte / 8, 64 * kMebibyte);
}

uint64_t DiskSpace::MaxLogBytes() const {
  // A backup reads for longer in a larger database, so the limit grows with the database.
  const uint64_t ample = std::max(256 * kMebibyte, database / 4);
  return std::max(2 * CheckpointBytes(), std::min(ample, (free + log) / 2));
}

DefaultCap::DefaultCap(uint64_t max_bytes, const DiskSpace& at_start) : max_bytes_(max_bytes) {
  Update(at_start);
  // After a crash, some of the data may be only in the log.
  const uint64_t size = at_start.database + at_start.log;
  if (size <= bytes_ && bytes_ >= kMebibyte) return;
  // The room to grow has a limit, or each restart would raise the cap until the volume was full.
  const uint64_t grown = std::min(size / 4 * 5, at_start.Capacity() / 5 * 4);
  bytes_ = std::min(max_bytes_, std::max({grown, size + kMebibyte / 4, kMebibyte}));
}

void DefaultCap::Update(const DiskSpace& space) {
  bytes_ = std::clamp(space.Capacity() / 5 * 2, bytes_, max_bytes_);
}

}  // namespace treefall
