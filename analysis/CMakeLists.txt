find_package(simdjson REQUIRED)

treefall_library(treefall_analysis .)
target_link_libraries(treefall_analysis
  PUBLIC treefall_common treefall_otlp treefall_proto absl::flat_hash_map absl::flat_hash_set
         absl::function_ref absl::node_hash_map absl::statusor absl::strings PkgConfig::libdw
  PRIVATE absl::hash absl::str_format absl::time fmt::fmt PkgConfig::libdeflate PkgConfig::re2
          PkgConfig::utf8proc PkgConfig::xxhash simdjson::simdjson)
