add_subdirectory(bytecode)
add_subdirectory(maps)
add_subdirectory(tokens)

add_library(treefall_remap STATIC lineage.cc release_files.cc remapper.cc trace.cc uploads.cc)
target_link_libraries(treefall_remap
  PUBLIC treefall_alignment treefall_maps treefall_text absl::flat_hash_map
  PRIVATE treefall_bytecode absl::str_format)
