#include "analysis/symbols/host_symbols.h"

#include <elfutils/libdwelf.h>
#include <libdeflate.h>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"

namespace treefall {
namespace {

constexpr char kDebugFolder[] = "/usr/lib/debug";

std::optional<ElfFile> ByBuildId(const std::string& root, const std::string& build_id) {
  if (build_id.empty()) return std::nullopt;
  const std::string hex = absl::BytesToHexString(build_id);
  const std::string path =
      absl::StrCat(kDebugFolder, "/.build-id/", hex.substr(0, 2), "/", hex.substr(2), ".debug");
  std::optional<ElfFile> file = OpenWithBuildId(root + path, build_id);
  return file || root.empty() ? std::move(file) : OpenWithBuildId(path, build_id);
}

std::optional<ElfFile> ByName(const std::string& root, const std::string& path,
                              const std::string& build_id, const std::optional<ElfFile>& binary) {
  GElf_Word checksum = 0;
  const char* link = binary ? dwelf_elf_gnu_debuglink(binary->get(), &checksum) : nullptr;
  const std::string folder = path.substr(0, path.rfind('/') + 1);
  const std::string name = link != nullptr ? link : path.substr(folder.size()) + ".debug";
  for (const std::string& candidate : {folder, folder + ".debug/", kDebugFolder + folder}) {
    absl::StatusOr<ElfFile> file = ElfFile::Open(absl::StrCat(root, candidate, name));
    if (!file.ok() || file->BuildId() != build_id) continue;
    const std::string_view bytes = file->bytes();
    if (!build_id.empty() ||
        (link != nullptr && libdeflate_crc32(0, bytes.data(), bytes.size()) == checksum)) {
      return *std::move(file);
    }
  }
  return std::nullopt;
}

// Debian's debug files name their supplement by path. There is no link to it under .build-id.
std::string SupplementPath(const ElfFile& file) {
  Elf_Scn* section = file.Section(".gnu_debugaltlink");
  const Elf_Data* data = section != nullptr ? elf_getdata(section, nullptr) : nullptr;
  if (data == nullptr || data->d_buf == nullptr) return "";
  const std::string_view link(static_cast<const char*>(data->d_buf), data->d_size);
  return std::string(link.substr(0, link.find('\0')));
}

}  // namespace

std::optional<ElfFile> OpenWithBuildId(const std::string& path, const std::string& build_id) {
  absl::StatusOr<ElfFile> file = ElfFile::Open(path);
  if (!file.ok() || build_id.empty() || file->BuildId() != build_id) return std::nullopt;
  return *std::move(file);
}

std::unique_ptr<Symbols> SymbolsOnHost(const std::string& root, const std::string& path,
                                       const std::string& build_id, std::optional<ElfFile> binary) {
  std::optional<ElfFile> debug;
  if (!binary || !binary->HasDwarf()) {
    debug = ByBuildId(root, build_id);
    if (!debug) debug = ByName(root, path, build_id, binary);
  }
  std::vector<ElfFile> files;
  if (binary) files.push_back(*std::move(binary));
  if (debug) files.push_back(*std::move(debug));
  std::string supplement = files.empty() ? "" : SupplementPath(files.back());
  if (!supplement.starts_with('/')) supplement.insert(0, path, 0, path.rfind('/') + 1);
  return std::make_unique<Symbols>(std::move(files), [&](const std::string& id) {
    std::optional<ElfFile> file = ByBuildId(root, id);
    return file ? std::move(file) : OpenWithBuildId(root + supplement, id);
  });
}

}  // namespace treefall
