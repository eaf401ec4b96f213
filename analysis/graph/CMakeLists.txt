add_library(treefall_graph STATIC generated.cc inlined.cc leaves.cc raw_frames.cc validate.cc)
target_link_libraries(treefall_graph
  PUBLIC treefall_lines treefall_proto absl::flat_hash_map absl::status
  PRIVATE absl::strings PkgConfig::xxhash)
