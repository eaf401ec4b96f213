add_library(treefall_grouping STATIC issue_key.cc statements.cc)
target_link_libraries(treefall_grouping
  PUBLIC treefall_proto
  PRIVATE treefall_graph treefall_syntax treefall_text absl::flat_hash_set PkgConfig::xxhash)
