#pragma once

#include <map>
#include <memory>
#include <string>
#include <string_view>

#include "agent/inspect/host_sources.h"
#include "analysis/symbols/symbols.h"

namespace treefall::courier {

// The C++ agent spools bare addresses. This names them, from the files on its host.
class NativeNames {
 public:
  void Name(v1::Report& report);
  // The encoded Source of a frame that it has named, or nothing.
  std::string_view Source(const std::string& hash) const;
  // Lets go of its files, if they are many.
  void Trim();

 private:
  struct Build {
    std::unique_ptr<Symbols> symbols;
    inspect::HostSources sources;
    int64_t built_nanos;  // 0 if the file on disk is another.
  };

  Build& BuildOf(const v1::Native& native, int64_t reported_nanos);

  agent::TextRules rules_;
  std::map<std::pair<std::string, std::string>, Build> builds_;
};

}  // namespace treefall::courier
