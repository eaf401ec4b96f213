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

namespace treefall::inspect {

// Another process's memory, of which nothing is trusted. It keeps the pages that it has read.
class Memory {
 public:
  // Fills in the kPageBytes at an aligned address, or returns false.
  using PageReader = std::function<bool(uint64_t address, char* page)>;

  Memory() = default;
  explicit Memory(PageReader reader) : reader_(std::move(reader)) {}

  // For the pages that the first reader lacks.
  void SetFallback(PageReader reader) { fallback_ = std::move(reader); }
  // The process has run since.
  void Forget() { pages_.clear(); }

  // As much of it as can be read, from its start.
  std::string Bytes(uint64_t address, size_t size);
  // Up to a NUL.
  std::string Text(uint64_t address, size_t most);

  template <typename Plain>
  std::optional<Plain> Read(uint64_t address) {
    Plain value;
    if (Copy(address, reinterpret_cast<char*>(&value), sizeof value) < sizeof value) return {};
    return value;
  }

  // 0 where it cannot be read, which ends any list.
  uint64_t Word(uint64_t address) { return Read<uint64_t>(address).value_or(0); }

 private:
  size_t Copy(uint64_t address, char* out, size_t size);

  PageReader reader_;
  PageReader fallback_;
  absl::flat_hash_map<uint64_t, std::string> pages_;  // Empty for one that cannot be read.
};

using agent::Registers;

struct Mapping {
  uint64_t start = 0;
  uint64_t end = 0;
  uint64_t offset = 0;
  std::string path;  // Empty, or such as "[vdso]", where it is of no file.
  bool may_execute = false;
  bool is_deleted = false;
};

struct ThreadState {
  pid_t id = 0;
  std::string name;
  std::optional<Registers> registers;  // Absent where it could not be stopped.
};

struct Target {
  pid_t pid = 0;
  // Its folder in /proc. Empty for a core file.
  std::string proc;
  // The path of its program in `mappings`, and a file that the user gave for that.
  std::string executable;
  std::string given_executable;
  // A source file that was touched from then on may not be what it loaded.
  int64_t loaded_before_nanos = 0;
  std::vector<Mapping> mappings;  // In order.
  std::vector<ThreadState> threads;
  Memory memory;
  // What is missing, and why.
  std::vector<std::string> gaps;

  // Where its paths start on this host.
  std::string Root() const { return proc.empty() ? "" : proc + "/root"; }
};

}  // namespace treefall::inspect
