// A process as the inspector sees it, whether it is alive, has just crashed, or is a core file.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "agent/crash/architecture.h"
#include "analysis/symbols/elf_file.h"

namespace treefall::inspect {

// Reads another process's memory, and caches the pages. Nothing that it reads can be trusted.
class Memory {
 public:
  // Copies the kPageBytes at a page-aligned `address` into `page`, or returns false.
  using PageReader = std::function<bool(uint64_t address, char* page)>;

  Memory() = default;
  explicit Memory(PageReader reader) : reader_(std::move(reader)) {}

  // Sets a reader for the pages that the main reader cannot supply.
  void SetFallback(PageReader reader) { fallback_ = std::move(reader); }
  // Call this after the process has run.
  void ClearCache() { pages_.clear(); }

  // Reads up to `size` bytes, stopping at the first unreadable page.
  std::string Bytes(uint64_t address, size_t size);
  // Reads up to the first NUL.
  std::string CString(uint64_t address, size_t max_bytes);

  template <typename Plain>
  std::optional<Plain> Read(uint64_t address) {
    Plain value;
    if (Copy(address, reinterpret_cast<char*>(&value), sizeof value) < sizeof value) return {};
    return value;
  }

  // Returns 0 for an unreadable address, which ends the walk of any linked list.
  uint64_t Word(uint64_t address) { return Read<uint64_t>(address).value_or(0); }

 private:
  size_t Copy(uint64_t address, char* out, size_t size);

  PageReader reader_;
  PageReader fallback_;
  absl::flat_hash_map<uint64_t, std::string> pages_;  // An unreadable page is an empty string.
};

using agent::Registers;

// Reads the registers that the kernel saved for a signal handler, in the mcontext_t at `address`.
std::optional<Registers> ReadSignalContext(Memory& memory, uint64_t address,
                                           uint64_t thread_pointer);

struct Mapping {
  uint64_t start = 0;
  uint64_t end = 0;
  uint64_t offset = 0;
  std::string path;  // Empty, or a name such as "[vdso]", if no file is mapped.
  bool may_execute = false;
  bool is_deleted = false;
  // A minidump has no ELF headers in its memory. It lists the module that starts here instead.
  struct ListedModule {
    uint64_t end = 0;
    std::string build_id;
  };
  std::optional<ListedModule> listed_module;
};

struct ThreadState {
  pid_t id = 0;
  std::string name;
  std::optional<Registers> registers;  // Absent if the thread could not be stopped.
};

struct Target {
  pid_t pid = 0;
  // The process's folder in /proc. Empty for a core file, or if the folder is not accessible.
  std::string proc;
  // The program's path as it appears in `mappings`, and a file that the user gave in its place.
  std::string executable;
  std::string given_executable;
  std::string sysroot;  // For a core file: a folder that has the files of its host.
  FetchFile fetch;      // Gets the files that this host lacks. May be empty.
  // Some memory is missing that the process may have changed, so files cannot supply it.
  bool lacks_written_pages = false;
  // A source file that changed after this time may differ from the one that the process loaded.
  int64_t loaded_before_nanos = 0;
  std::vector<Mapping> mappings;  // Sorted by address.
  std::vector<ThreadState> threads;
  Memory memory;
  // The process will run again before its report is built.
  bool resumes = false;
  // Sentences for the user that say what the report lacks, and why.
  std::vector<std::string> gaps;

  // The prefix that turns a path in the process into a path on this host.
  std::string Root() const { return proc.empty() ? sysroot : proc + "/root"; }
};

}  // namespace treefall::inspect
