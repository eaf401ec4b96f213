find_package(fmt REQUIRED)
pkg_check_modules(utf8proc REQUIRED IMPORTED_TARGET libutf8proc)

add_library(
  treefall_pretty STATIC
  exception_view.cc
  folding.cc
  graph_view.cc
  group_plan.cc
  highlight.cc
  page.cc
  pretty_format.cc
  short_paths.cc
  snippet.cc
  stack_view.cc
  terminal_text.cc
  trail_view.cc
  tree_rows.cc
  tree_view.cc)
target_link_libraries(
  treefall_pretty
  PUBLIC treefall_proto treefall_text treefall_tree absl::flat_hash_map
  PRIVATE treefall_graph treefall_render_common treefall_syntax absl::hash absl::strings absl::time
          fmt::fmt PkgConfig::utf8proc)
