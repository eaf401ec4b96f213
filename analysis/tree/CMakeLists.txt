add_library(treefall_tree STATIC branches.cc forest.cc joint_tree.cc leaf_report.cc members.cc
                                 recursion.cc)
target_link_libraries(
  treefall_tree
  PUBLIC treefall_proto absl::statusor
  PRIVATE treefall_graph absl::flat_hash_map absl::flat_hash_set absl::strings)
