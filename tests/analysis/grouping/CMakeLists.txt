treefall_test(grouping_test
  SOURCES issue_key_test.cc message_shape_test.cc statements_test.cc
  LIBRARIES treefall_grouping absl::strings)
