// Builds ELF files in memory, so that libelf and libdw can read data that is not in such a file.
#pragma once

#include <elf.h>

#include <cstdint>
#include <string>
#include <vector>

namespace treefall {

struct NewSection {
  std::string name;
  std::string bytes;
  uint32_t type = SHT_PROGBITS;
};

// Returns a 64-bit little-endian file that has only its header.
std::string EmptyElfImage(uint16_t machine);

// Replaces the sections of `image`, which must start with a 64-bit ELF header. A symbol table must
// come just before its string table.
std::string WithSections(std::string image, std::vector<NewSection> sections);

}  // namespace treefall
