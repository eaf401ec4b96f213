find_package(fmt REQUIRED)

add_library(treefall_json STATIC issue_json.cc json_format.cc json_writer.cc tree_json.cc)
target_link_libraries(
  treefall_json
  PUBLIC treefall_proto
  PRIVATE treefall_graph treefall_render_common treefall_text absl::strings fmt::fmt)
