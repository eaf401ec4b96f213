#include "storage/model/packing.h"

#include <zstd.h>

#include <climits>
#include <memory>

namespace treefall {
namespace {

constexpr char kPlain = 0;
constexpr char kZstd = 1;
constexpr size_t kSmallestToCompress = 256;
constexpr int kLevel = 1;

ZSTD_CCtx* ThreadContext() {
  thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> context(ZSTD_createCCtx(),
                                                                                  &ZSTD_freeCCtx);
  return context.get();
}

}  // namespace

std::string Pack(std::string_view bytes) {
  std::string packed(1 + bytes.size(), kPlain);
  if (bytes.size() >= kSmallestToCompress && ThreadContext() != nullptr) {
    // With no more room than the bytes themselves take, it fails where it would not pay.
    const size_t size = ZSTD_compressCCtx(ThreadContext(), &packed[1], bytes.size(), bytes.data(),
                                          bytes.size(), kLevel);
    if (!ZSTD_isError(size)) {
      packed[0] = kZstd;
      return packed.substr(0, 1 + size);
    }
  }
  bytes.copy(&packed[1], bytes.size());
  return packed;
}

absl::StatusOr<std::string> Unpack(std::string_view packed) {
  if (packed.starts_with(kPlain)) return std::string(packed.substr(1));
  if (packed.starts_with(kZstd)) {
    packed.remove_prefix(1);
    // Its error values are larger than any protobuf message too.
    if (const auto size = ZSTD_getFrameContentSize(packed.data(), packed.size()); size <= INT_MAX) {
      std::string bytes(size, '\0');
      if (ZSTD_decompress(bytes.data(), size, packed.data(), packed.size()) == size) return bytes;
    }
  }
  return absl::DataLossError("a compressed record is damaged; restore the store from a backup");
}

}  // namespace treefall
