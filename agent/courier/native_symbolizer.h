// The C++ agent spools bare addresses. The courier symbolizes them from the binaries on its host.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <string_view>

#include "agent/inspect/host_sources.h"
#include "analysis/symbols/symbols.h"

namespace treefall::courier {

class NativeSymbolizer {
 public:
  void AddSymbols(v1::Report& report);
  // Returns the encoded Source of a frame that was symbolized here, or an empty view.
  std::string_view Source(const std::string& hash) const;
  // Closes the cached binaries if there are too many.
  void Trim();

 private:
  struct Build {
    std::unique_ptr<Symbols> symbols;
    inspect::HostSources sources;
    int64_t built_nanos;  // 0 if the file on disk is a different build.
  };

  Build& BuildOf(const v1::Native& native, int64_t reported_nanos);

  agent::TextRules rules_;
  std::map<std::pair<std::string, std::string>, Build> builds_;
};

}  // namespace treefall::courier
