treefall_test(graph_test
  SOURCES leaves_test.cc raw_frames_test.cc validate_test.cc
  LIBRARIES treefall_graph absl::strings)
