#include "daemon/service/remap/debug_files.h"

#include <cerrno>
#include <cstdio>
#include <cstring>
#include <memory>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall {

absl::StatusOr<ElfFile> LoadDebugFile(const std::string& project, const v1::UploadedFile& file,
                                      SourceStore& store) {
  const auto failure = [] {
    return absl::UnavailableError(
        absl::StrCat("cannot write a debug file to /tmp: ", std::strerror(errno)));
  };
  const std::unique_ptr<FILE, int (*)(FILE*)> whole(std::tmpfile(), &std::fclose);
  if (whole == nullptr) return failure();
  for (const std::string& hash : file.chunks()) {
    TREEFALL_ASSIGN(const std::vector<v1::Source> chunks, store.GetSources(project, {hash}));
    for (const v1::Source& chunk : chunks) {
      const std::string& bytes = chunk.text();
      if (std::fwrite(bytes.data(), 1, bytes.size(), whole.get()) != bytes.size()) return failure();
    }
  }
  if (std::fflush(whole.get()) != 0) return failure();
  std::optional<ElfFile> elf = ElfFile::OfDescriptor(fileno(whole.get()));
  if (!elf) return absl::InvalidArgumentError("it is no ELF file");
  return *std::move(elf);
}

}  // namespace treefall
