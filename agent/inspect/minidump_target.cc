#include "agent/inspect/minidump_target.h"

#include <algorithm>
#include <filesystem>

#include "agent/crash/architecture_formats.h"
#include "agent/crash/inspector_protocol.h"
#include "agent/inspect/modules.h"
#include "agent/inspect/proc.h"
#include "analysis/symbols/host_symbols.h"

namespace treefall::inspect {
namespace {

// Crashpad names a library by its soname. This returns the path where that build is, if it is in
// one of the usual folders.
std::string PathOfListedModule(const Minidump::Module& module, const Target& target) {
  if (module.path == "linux-vdso.so.1" || module.path == "linux-gate.so") return "[vdso]";
  if (module.path.starts_with('/')) return module.path;
  const std::filesystem::path own = std::filesystem::path(target.executable).parent_path();
  for (const std::filesystem::path& folder : {own,
                                              own / "lib",
                                              own.parent_path() / "lib",
                                              {agent::kMultiarchFolder},
                                              {"/usr/lib64"},
                                              {"/usr/lib"},
                                              {"/usr/local/lib"}}) {
    const std::string path = folder / module.path;
    for (const std::string& place : {PathUnder(target.sysroot, path), path}) {
      const absl::StatusOr<ElfFile> file = ElfFile::Open(place);
      if (file.ok() && file->IsBuild(module.build_id)) return path;
    }
  }
  return module.path;
}

// Without the process's maps, each module is one mapping, all of which may be code.
void AddListedModules(const Minidump& dump, Target& target) {
  std::vector<Mapping> added;
  for (const Minidump::Module& module : dump.modules) {
    const auto known = std::ranges::lower_bound(target.mappings, module.start, {}, &Mapping::start);
    const bool is_known = known != target.mappings.end() && known->start == module.start;
    Mapping& mapping = is_known ? *known : added.emplace_back();
    if (!is_known) {
      mapping = {.start = module.start, .end = module.start + module.size, .may_execute = true};
      SetPath(PathOfListedModule(module, target), mapping);
    }
    mapping.listed_module = {module.start + module.size, std::string(module.build_id)};
    if (target.executable.empty()) target.executable = mapping.path;
  }
  target.mappings.insert(target.mappings.end(), added.begin(), added.end());
  std::ranges::sort(target.mappings, {}, &Mapping::start);
}

// Memory is read by pages. Only a stack may give part of one, since the rest of that page is
// unused.
bool ReadMinidumpPage(const std::vector<Minidump::Region>& regions, bool are_stacks,
                      uint64_t address, char* page) {
  bool is_found = false;
  for (const Minidump::Region& region : regions) {
    const uint64_t first = std::max(address, region.start);
    if (first - address >= agent::kPageBytes || first - region.start >= region.bytes.size())
      continue;
    const std::string_view part =
        region.bytes.substr(first - region.start, agent::kPageBytes - (first - address));
    if (!are_stacks && part.size() < agent::kPageBytes) continue;
    part.copy(page + (first - address), part.size());
    is_found = true;
  }
  return is_found;
}

}  // namespace

void LoadMinidump(const Minidump& dump, Target& target) {
  target.pid = static_cast<pid_t>(dump.pid);
  target.mappings = ParseMappings(dump.maps.substr(0, dump.maps.rfind('\n') + 1));
  std::ranges::sort(target.mappings, {}, &Mapping::start);
  AddListedModules(dump, target);
  for (const Minidump::Thread& thread : dump.threads) {
    target.threads.push_back(
        {static_cast<pid_t>(thread.id), thread.name, agent::RegistersOfMinidump(thread.context)});
  }
  target.lacks_written_pages = true;
  target.memory = Memory([stacks = dump.stacks, memory = dump.memory](uint64_t at, char* page) {
    return ReadMinidumpPage(memory, false, at, page) || ReadMinidumpPage(stacks, true, at, page);
  });
  if (dump.is_truncated)
    target.gaps.emplace_back("the minidump is cut off, so stacks may end early");
}

}  // namespace treefall::inspect
