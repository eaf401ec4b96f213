// A file as the chunks of UTF-8 that an upload sends. Memory does not grow with the file.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>

#include "absl/status/statusor.h"
#include "treefall/v1/code.pb.h"

namespace treefall::cli {

inline constexpr size_t kChunkBytes = size_t{4} << 20;
inline constexpr uint64_t kMaxUploadBytes = uint64_t{2} << 30;

// A debug file is ELF with a build id, and with DWARF or a symbol table.
enum class Encoding { kBinary, kDebugFile, kUtf8, kLatin1, kUtf16Le, kUtf16Be, kUtf32Le, kUtf32Be };

// By the byte-order mark. With none, a file is binary if it has a NUL near its start, and Latin-1
// if any of it is not UTF-8. Text over the size limit is an error.
absl::StatusOr<Encoding> DetectEncoding(const std::string& path);

// Gives `receive` each chunk, with its hash, and stops at an error from it. The byte-order mark is
// dropped, and line ends are kept. An empty file has one empty chunk.
absl::Status ReadChunks(const std::string& path, Encoding encoding,
                        const std::function<absl::Status(v1::Source)>& receive);

}  // namespace treefall::cli
