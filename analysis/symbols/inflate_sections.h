#pragma once

#include <memory>
#include <vector>

#include "analysis/symbols/elf_file.h"

namespace treefall {

// libdw would inflate every compressed section with zlib, which is most of the time that it takes
// to name a stack. This hides those that names and lines do not need, and inflates the rest with
// libdeflate. The file's sections then point into what it returns.
std::vector<std::unique_ptr<char[]>> InflateSections(const ElfFile& file);

}  // namespace treefall
