// The executable and the libraries that are loaded in a target, with their files and symbols.
#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "agent/inspect/target.h"
#include "analysis/symbols/symbols.h"

namespace treefall::inspect {

struct Module {
  Mapping first;  // The lowest mapping, which gives the module's path and start address.
  uint64_t end = 0;
  // The load bias: the difference between addresses in the process and those in the file.
  uint64_t bias = 0;
  std::string build_id;
  std::vector<Elf64_Phdr> segments;
  bool is_executable = false;
  bool needs_variables = false;  // Set this before its symbols are loaded.

  std::string_view name() const {
    return std::string_view(first.path).substr(first.path.rfind('/') + 1);
  }

  // The class Modules fills these in when they are first needed.
  bool is_opened = false;
  std::optional<ElfFile> file;
  // Stays valid once `symbols` owns the file. Empty unless the real binary was found.
  std::string_view file_bytes;
  int64_t built_nanos = 0;  // When its file was last modified, or 0 if that is not known.
  std::unique_ptr<Symbols> symbols;
};

// Finds a target's modules by their ELF headers in its memory. The target must outlive this object.
class Modules {
 public:
  explicit Modules(Target& target);
  Modules(const Modules&) = delete;
  Modules& operator=(const Modules&) = delete;
  ~Modules();

  // Sorted by address.
  std::deque<Module>& all() { return modules_; }
  Module* At(uint64_t address);

  // Returns the module's file, if one of the same build is found. Otherwise returns an image that
  // is rebuilt from memory, for unwinding and exported symbols. Returns null if neither is
  // available.
  const ElfFile* FileOf(Module& module);
  // Moves the module's file into the result, so call this last. After FileOf, several threads may
  // call it at once for different modules.
  const Symbols& SymbolsOf(Module& module) const;

  // Returns the run-time address of a symbol that the executable or `module` defines, or 0.
  uint64_t Find(Module& module, std::string_view symbol);
  // Like Find, for the C library.
  uint64_t FindInLibc(std::string_view symbol);

 private:
  std::optional<Module> ModuleAt(const Mapping& mapping);
  std::vector<std::string> CandidatePaths(const Mapping& mapping) const;
  std::optional<ElfFile> FindFile(const Module& module);
  bool ReadFromFile(uint64_t address, char* page);

  Target& target_;
  std::deque<Module> modules_;
};

// Returns the mapping that contains `address`, or null.
const Mapping* MappingAt(const Target& target, uint64_t address);

}  // namespace treefall::inspect
