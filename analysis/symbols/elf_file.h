#pragma once

#include <libelf.h>

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace treefall {

// An executable, a library, a debug file or a core file. It holds no descriptor. For one thread at
// a time.
class ElfFile {
 public:
  // An error names the path, and says whether it cannot be read or is no ELF file.
  static absl::StatusOr<ElfFile> Open(const std::string& path);
  // Nothing if it is no ELF file.
  static std::optional<ElfFile> OfDescriptor(int fd);
  static std::optional<ElfFile> OfImage(std::string image);

  Elf* get() const { return elf_.get(); }
  std::string_view bytes() const;
  // Empty if it has none.
  std::string BuildId() const;
  // Null if it has none of that name, or one with no content.
  Elf_Scn* Section(std::string_view name) const;
  bool HasDwarf() const;

 private:
  ElfFile(Elf* elf, std::unique_ptr<std::string> image)
      : image_(std::move(image)), elf_(elf, elf_end) {}

  std::unique_ptr<std::string> image_;
  std::unique_ptr<Elf, int (*)(Elf*)> elf_;
};

}  // namespace treefall
