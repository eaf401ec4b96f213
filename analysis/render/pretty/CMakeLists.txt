find_package(fmt REQUIRED)
pkg_check_modules(utf8proc REQUIRED IMPORTED_TARGET libutf8proc)

add_library(
  treefall_pretty STATIC
  exception_view.cc
  folding.cc
  graph_view.cc
  group_outline.cc
  highlight.cc
  page.cc
  pretty_format.cc
  snippet.cc
  stack_view.cc
  terminal_text.cc)
target_link_libraries(
  treefall_pretty
  PUBLIC treefall_proto treefall_text
  PRIVATE treefall_graph treefall_render_common treefall_syntax absl::flat_hash_map absl::strings absl::time
          fmt::fmt PkgConfig::utf8proc)
