treefall_test(lines_test SOURCES line_table_test.cc LIBRARIES treefall_lines absl::strings)
