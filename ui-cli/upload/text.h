// Reads a file as the chunks of UTF-8 that an upload sends, in constant memory.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>

#include "absl/status/statusor.h"
#include "treefall/v1/code.pb.h"

namespace treefall::cli {

inline constexpr uint64_t kMaxUploadBytes = uint64_t{2} << 30;

// A debug file is ELF with a build id and symbols, or with split DWARF.
enum class Encoding { kBinary, kDebugFile, kUtf8, kLatin1, kUtf16Le, kUtf16Be, kUtf32Le, kUtf32Be };

// Uses the byte-order mark. Without one, a file is binary if it has a NUL near its start, and
// Latin-1 if any of it is not UTF-8. A text or debug file over the size limit is an error. With
// `takes_stripped`, a binary that has a build id and no symbols counts as a debug file too.
absl::StatusOr<Encoding> DetectEncoding(const std::string& path, bool takes_stripped = false);

// Passes each chunk and its hash to `receive`, and stops if that returns an error. The byte-order
// mark is dropped, and line ends are kept. An empty file has one empty chunk.
absl::Status ReadChunks(const std::string& path, Encoding encoding, size_t chunk_bytes,
                        const std::function<absl::Status(v1::Source)>& receive);

}  // namespace treefall::cli
