add_library(treefall_grouping STATIC causes.cc issue_key.cc message_shape.cc shorten.cc
  stack_key.cc statement_form.cc statements.cc)
target_link_libraries(treefall_grouping
  PUBLIC treefall_proto absl::function_ref
  PRIVATE treefall_graph treefall_syntax treefall_text absl::flat_hash_map absl::flat_hash_set
    absl::strings PkgConfig::xxhash)
