add_library(treefall_lines STATIC line_table.cc spans.cc)
target_link_libraries(treefall_lines PUBLIC treefall_proto absl::statusor
                      PRIVATE treefall_text absl::str_format)
