#include "analysis/symbols/host_symbols.h"

#include <elfutils/libdwelf.h>
#include <libdeflate.h>

#include <algorithm>
#include <deque>
#include <filesystem>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"

namespace treefall {
namespace {

constexpr char kDebugFolder[] = "/usr/lib/debug";

std::string FolderPart(const std::string& path) { return path.substr(0, path.rfind('/') + 1); }
std::string NamePart(const std::string& path) { return path.substr(path.rfind('/') + 1); }

// Tries each path under `root`, and then on this host, which is safe because `matches` must hold.
std::optional<ElfFile> FirstMatch(const std::string& root, const std::vector<std::string>& paths,
                                  absl::FunctionRef<bool(const ElfFile&)> matches) {
  for (const std::string& path : paths) {
    absl::StatusOr<ElfFile> file = ElfFile::Open(PathUnder(root, path));
    if (file.ok() && matches(*file)) return *std::move(file);
  }
  return root.empty() ? std::nullopt : FirstMatch("", paths, matches);
}

std::string BuildIdLink(const std::string& build_id) {
  std::string hex = absl::BytesToHexString(build_id);
  return "/.build-id/" + hex.insert(std::min<size_t>(2, hex.size()), "/");
}

std::vector<std::string> DebugPathsOf(const std::string& build_id) {
  const std::string link = BuildIdLink(build_id) + ".debug";
  return {kDebugFolder + link, link};
}

std::optional<ElfFile> DebugFileOnHost(const std::string& root, const std::string& path,
                                       const std::string& build_id,
                                       const std::optional<ElfFile>& binary) {
  GElf_Word checksum = 0;
  const char* link = binary ? dwelf_elf_gnu_debuglink(binary->get(), &checksum) : nullptr;
  const std::string folder = FolderPart(path);
  const std::string name = link != nullptr ? link : NamePart(path) + ".debug";
  std::vector<std::string> paths = DebugPathsOf(build_id);
  for (const std::string& each : {folder, folder + ".debug/", kDebugFolder + folder})
    paths.push_back(each + name);
  return FirstMatch(root, paths, [&](const ElfFile& file) {
    if (!build_id.empty()) return file.IsBuild(build_id);
    const std::string_view bytes = file.bytes();
    return link != nullptr && libdeflate_crc32(0, bytes.data(), bytes.size()) == checksum;
  });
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

std::string PathUnder(const std::string& root, const std::string& path) {
  if (root.empty()) return path;
  constexpr int kMaxLinks = 40;
  std::string resolved;
  std::deque<std::string> parts = absl::StrSplit(path, '/', absl::SkipEmpty());
  for (int links = 0; !parts.empty();) {
    const std::string part = std::move(parts.front());
    parts.pop_front();
    if (part == "..") resolved.resize(resolved.empty() ? 0 : resolved.rfind('/'));
    if (part == ".." || part == ".") continue;
    std::error_code is_no_link;
    const std::string link =
        std::filesystem::read_symlink(absl::StrCat(root, resolved, "/", part), is_no_link);
    if (is_no_link) {
      absl::StrAppend(&resolved, "/", part);
      continue;
    }
    if (++links > kMaxLinks) return root;  // A folder, which no caller can open as a file.
    if (link.starts_with('/')) resolved.clear();
    const std::vector<std::string> linked = absl::StrSplit(link, '/', absl::SkipEmpty());
    parts.insert(parts.begin(), linked.begin(), linked.end());
  }
  return root + resolved;
}

std::unique_ptr<Symbols> SymbolsOnHost(const std::string& root, const std::string& path,
                                       const std::string& build_id, std::optional<ElfFile> binary,
                                       const FetchFile& fetch, bool with_variables) {
  std::optional<ElfFile> debug;
  if (!binary || !binary->HasDwarf()) {
    debug = DebugFileOnHost(root, path, build_id, binary);
    if (fetch && !build_id.empty() && (!debug || !debug->HasDwarf())) {
      if (std::optional<ElfFile> fetched = fetch(FileKind::kDebug, build_id))
        debug = std::move(fetched);
    }
  }
  std::vector<ElfFile> files;
  if (binary) files.push_back(*std::move(binary));
  if (debug) files.push_back(*std::move(debug));
  for (const char* name : {".debug_loc", ".debug_loclists"}) {
    if (with_variables && !files.empty()) files.back().Contents(files.back().Section(name));
  }
  std::string supplement = files.empty() ? "" : SupplementPath(files.back());
  if (!supplement.starts_with('/')) supplement.insert(0, FolderPart(path));
  const auto find_supplement = [&](const std::string& id) {
    std::vector<std::string> paths = DebugPathsOf(id);
    paths.push_back(supplement);
    auto file = FirstMatch(root, paths, [&](const ElfFile& each) { return each.IsBuild(id); });
    return file || !fetch ? std::move(file) : fetch(FileKind::kDebug, id);
  };
  const auto find_split = [root, path, fetch](const std::string& id, const std::string& dwo) {
    auto file = FirstMatch(
        root,
        {path + ".dwp", kDebugFolder + path + ".dwp", dwo, FolderPart(path) + dwo,
         FolderPart(path) + NamePart(dwo)},
        [&](const ElfFile& each) { return std::ranges::count(SplitUnitIds(each), id) > 0; });
    return file || !fetch ? std::move(file) : fetch(FileKind::kSplitUnit, id);
  };
  return std::make_unique<Symbols>(std::move(files), find_supplement, find_split);
}

std::optional<ElfFile> FindMovedBinary(const std::string& root, const std::string& path,
                                       const std::string& build_id) {
  if (build_id.empty()) return std::nullopt;
  const std::string link = BuildIdLink(build_id), name = NamePart(path);
  // Many systems have /lib as a link to /usr/lib, which a copy of their files may lack.
  std::vector<std::string> paths = {path,
                                    path.starts_with("/usr/") ? path.substr(4) : "/usr" + path,
                                    "/" + name, "/usr/lib" + link, kDebugFolder + link};
  for (std::string& debug : DebugPathsOf(build_id)) paths.push_back(std::move(debug));
  const std::string stem = name.substr(0, name.find('.'));
  std::error_code error;
  for (std::filesystem::directory_iterator entry(PathUnder(root, FolderPart(path)), error), end;
       entry != end; entry.increment(error)) {
    const std::string other = entry->path().filename();
    if (other.starts_with(stem)) paths.push_back(FolderPart(path) + other);
  }
  return FirstMatch(root, paths,
                    [&](const ElfFile& file) { return file.IsBuild(build_id) && file.HasCode(); });
}

}  // namespace treefall
