add_library(treefall_symbols STATIC
  dwarf_index.cc elf_file.cc host_symbols.cc inflate_sections.cc names.cc symbol_table.cc
  symbolize.cc symbols.cc)
target_link_libraries(treefall_symbols
  PUBLIC treefall_proto absl::flat_hash_map absl::statusor absl::strings PkgConfig::libdw
  PRIVATE PkgConfig::libdeflate)
