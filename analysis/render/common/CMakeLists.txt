add_library(treefall_render_common STATIC facts.cc)
target_link_libraries(treefall_render_common PUBLIC treefall_proto PRIVATE absl::strings absl::time)
