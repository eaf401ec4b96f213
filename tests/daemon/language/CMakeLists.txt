treefall_test(query_language_test SOURCES parse_test.cc
              LIBRARIES treefall_query_language treefall_proto absl::cord)
