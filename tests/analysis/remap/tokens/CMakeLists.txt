treefall_test(
  alignment_test
  SOURCES alignment_test.cc tokens_test.cc window_method_test.cc
  LIBRARIES treefall_alignment absl::strings)
