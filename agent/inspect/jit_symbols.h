// Names the machine code that a process generated while it ran.
#pragma once

#include <cstdint>
#include <map>
#include <vector>

#include "agent/inspect/modules.h"

namespace treefall::inspect {

class JitSymbols {
 public:
  // Notes an address that is in no module.
  void Want(uint64_t address) { locations_.try_emplace(address); }

  // Looks up the wanted addresses in the process's /tmp/perf-PID.map, and in the object files that
  // it registered through gdb's JIT interface.
  void Load(Target& target, Modules& modules);

  // Like SymbolizeFrame, for a frame whose address is in no module.
  std::vector<v1::Frame> Symbolize(v1::Frame frame) const;

 private:
  void ReadPerfMap(const Target& target);
  void ReadRegisteredFiles(Memory& memory, uint64_t descriptor);

  std::map<uint64_t, std::vector<SourceLocation>> locations_;  // Empty where nothing is known.
};

}  // namespace treefall::inspect
