add_library(
  treefall_alignment STATIC
  alignment.cc
  answers.cc
  extent.cc
  grams.cc
  lattice.cc
  model.cc
  movement.cc
  regions.cc
  survival.cc
  tokens.cc
  trust.cc
  window_method.cc
  zones.cc)
target_link_libraries(treefall_alignment PRIVATE absl::flat_hash_map absl::strings)
