add_library(treefall_text STATIC source_lines.cc)
target_link_libraries(treefall_text PUBLIC treefall_proto absl::node_hash_map)
