pkg_check_modules(utf8proc REQUIRED IMPORTED_TARGET libutf8proc)
pkg_check_modules(zstd REQUIRED IMPORTED_TARGET libzstd)

add_library(treefall_storage STATIC
  activity.cc answers.cc overviews.cc packing.cc records.cc release_order.cc report_body.cc
  report_filter.cc thinning.cc time_ranges.cc words.cc)
target_link_libraries(treefall_storage
  PUBLIC treefall_proto absl::flat_hash_map absl::flat_hash_set absl::function_ref absl::statusor
         absl::strings
  PRIVATE PkgConfig::utf8proc PkgConfig::xxhash PkgConfig::zstd)

add_subdirectory(clickhouse)
add_subdirectory(sqlite)
