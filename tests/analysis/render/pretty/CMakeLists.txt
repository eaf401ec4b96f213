treefall_test(
  pretty_test
  SOURCES folding_test.cc pretty_format_test.cc snippet_test.cc terminal_text_test.cc
          tree_view_test.cc
  LIBRARIES treefall_pretty)
