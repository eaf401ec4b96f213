#include "agent/spool/format.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

namespace treefall::spool {

uint32_t Checksum(const Record& record, uint64_t offset) {
  const uint64_t seed = offset << 8 ^ static_cast<uint32_t>(record.kind);
  return XXH3_64bits_withSeed(record.payload.data(), record.payload.size(), seed);
}

}  // namespace treefall::spool
