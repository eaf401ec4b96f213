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

// An executable or a library in a process.
struct Module {
  Mapping first;  // Has its path, and where it starts.
  uint64_t end = 0;
  // What the process adds to the file's own addresses.
  uint64_t bias = 0;
  std::string build_id;
  std::vector<Elf64_Phdr> segments;
  bool is_executable = false;

  std::string_view name() const {
    return std::string_view(first.path).substr(first.path.rfind('/') + 1);
  }

  // Modules fills these in when they are first needed.
  bool is_opened = false;
  std::optional<ElfFile> file;
  bool is_from_memory = false;
  std::unique_ptr<Symbols> symbols;
};

// Those of a target, known by their headers in its memory. It must outlive this.
class Modules {
 public:
  explicit Modules(Target& target);
  Modules(const Modules&) = delete;
  Modules& operator=(const Modules&) = delete;
  ~Modules();

  // In order of address.
  std::deque<Module>& all() { return modules_; }
  Module* At(uint64_t address);

  // Its file, if the one on disk is of the same build. Else what its memory has of that, which is
  // enough to unwind. Null if there is neither.
  const ElfFile* FileOf(Module& module);
  // They take the module's file, so call this last. Threads may call it for different modules,
  // after FileOf.
  const Symbols& SymbolsOf(Module& module) const;

  // Where the process has a symbol that the executable or `module` defines, or 0.
  uint64_t Find(Module& module, std::string_view symbol);
  // The same for the C library.
  uint64_t FindInLibc(std::string_view symbol);

 private:
  std::optional<Module> ModuleAt(const Mapping& mapping);
  std::vector<std::string> PlacesOf(const Mapping& mapping) const;
  std::optional<ElfFile> ImageOf(const Module& module);
  bool ReadFromFile(uint64_t address, char* page);

  Target& target_;
  std::deque<Module> modules_;
};

// Null if nothing is mapped there.
const Mapping* MappingAt(const Target& target, uint64_t address);

}  // namespace treefall::inspect
