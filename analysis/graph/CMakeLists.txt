add_library(treefall_graph STATIC leaves.cc)
target_link_libraries(treefall_graph PUBLIC treefall_proto)
