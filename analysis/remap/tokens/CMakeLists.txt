add_library(
  treefall_alignment STATIC
  alignment.cc
  answers.cc
  grams.cc
  lattice.cc
  model.cc
  regions.cc
  tokens.cc
  trust.cc
  window_method.cc)
target_link_libraries(treefall_alignment PRIVATE absl::flat_hash_map absl::strings)
