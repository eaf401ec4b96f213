add_library(treefall_text STATIC python_strings.cc python_version.cc source_lines.cc unicode.cc)
target_link_libraries(treefall_text PUBLIC treefall_proto absl::node_hash_map
                      PRIVATE absl::str_format)
