add_library(treefall_render_common STATIC facts.cc frame_text.cc)
target_link_libraries(treefall_render_common PUBLIC treefall_proto
                      PRIVATE treefall_maps absl::strings absl::time)
