// The rules by which a store on a local disk divides the space of its volume.
#pragma once

#include <cstdint>

namespace treefall {

// A measurement of a store and its volume, in bytes.
struct DiskSpace {
  // The space that the store holds back, so that it can still delete on a full volume.
  uint64_t WantedReserve() const;
  // New reports are refused unless this much is free, which leaves room for a commit.
  uint64_t MinFree() const;
  // How large the database could become before reports are refused.
  uint64_t Capacity() const;

  // The space that a backup may use, and the space that one of `used_bytes` needs.
  uint64_t RoomForBackup() const;
  static uint64_t BackupBytes(uint64_t used_bytes) { return used_bytes + used_bytes / 8; }

  // The size at which the write-ahead log is checkpointed. With a long log, a page that many
  // commits change is checkpointed only once.
  uint64_t CheckpointBytes() const;
  // The size at which the log stops growing, if a reader prevents its checkpoint.
  uint64_t MaxLogBytes() const;

  uint64_t volume = 0, free = 0;
  uint64_t database = 0, log = 0, reserve = 0;  // The store's files.
  bool is_read_only = false;
};

// The size cap of a store whose operator set none: 40% of its capacity, up to a maximum. The rest
// is for the log and a backup.
class DefaultCap {
 public:
  // A store that is larger already keeps what it has, and gets some room to grow.
  DefaultCap(uint64_t max_bytes, const DiskSpace& at_start);

  // The cap rises when the volume gains space. It never falls, so another program that fills the
  // volume cannot make retention remove anything.
  void Update(const DiskSpace& space);

  uint64_t bytes() const { return bytes_; }

 private:
  uint64_t max_bytes_;
  uint64_t bytes_ = 0;
};

}  // namespace treefall
