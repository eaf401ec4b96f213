pkg_check_modules(zstd REQUIRED IMPORTED_TARGET libzstd)

add_library(treefall_storage STATIC packing.cc records.cc report_body.cc)
target_link_libraries(treefall_storage
  PUBLIC treefall_proto absl::flat_hash_map absl::statusor absl::strings
  PRIVATE PkgConfig::xxhash PkgConfig::zstd)

add_subdirectory(sqlite)
