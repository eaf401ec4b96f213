add_library(treefall_query_language STATIC fields.cc parse.cc times.cc)
target_link_libraries(
  treefall_query_language
  PUBLIC absl::statusor
  PRIVATE treefall_proto absl::cord absl::strings absl::time)
