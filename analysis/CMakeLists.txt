find_package(simdjson REQUIRED)

# The courier and the inspector link only the first unit.
treefall_library(treefall_analysis graph lines minidump symbols text)
treefall_unit(treefall_analysis intake json)
treefall_unit(treefall_analysis remap)
treefall_unit(treefall_analysis render syntax)
treefall_unit(treefall_analysis .)
target_link_libraries(treefall_analysis
  PUBLIC treefall_common treefall_otlp treefall_proto absl::flat_hash_map absl::flat_hash_set
         absl::function_ref absl::node_hash_map absl::statusor absl::strings PkgConfig::libdw
  PRIVATE absl::hash absl::str_format absl::time fmt::fmt PkgConfig::libdeflate PkgConfig::lz4
          PkgConfig::lzma PkgConfig::re2 PkgConfig::utf8proc PkgConfig::xxhash PkgConfig::zlib
          PkgConfig::zstd simdjson::simdjson)
