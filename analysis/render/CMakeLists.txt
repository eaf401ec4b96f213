add_library(
  treefall_render_python STATIC
  python_carets_first_line.cc python_carets_whole_range.cc python_format.cc python_message.cc
  python_outline.cc python_rules.cc python_stack.cc)
target_link_libraries(treefall_render_python PUBLIC treefall_proto
                      PRIVATE treefall_render_common treefall_syntax treefall_text absl::strings)
