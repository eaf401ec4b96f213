add_library(treefall_logs STATIC block.cc collector.cc prefix.cc records.cc scanner.cc)
target_link_libraries(treefall_logs
  PUBLIC treefall_foreign
  PRIVATE treefall_text PkgConfig::re2 PkgConfig::xxhash)
