treefall_test(tree_test SOURCES joint_tree_test.cc leaf_report_test.cc
              LIBRARIES treefall_tree absl::strings)
