find_package(SQLite3 REQUIRED)

treefall_library(treefall_storage_model model)
target_link_libraries(treefall_storage_model
  PUBLIC treefall_common treefall_proto absl::flat_hash_map absl::flat_hash_set absl::function_ref
         absl::statusor absl::strings
  PRIVATE PkgConfig::utf8proc PkgConfig::xxhash PkgConfig::zstd)

treefall_library(treefall_sqlite sqlite)
target_link_libraries(treefall_sqlite
  PUBLIC treefall_storage_model absl::node_hash_map
  PRIVATE SQLite::SQLite3 Threads::Threads absl::cleanup)

set(facts ${CMAKE_CURRENT_BINARY_DIR}/generated/treefall/clickhouse/facts.pb)
add_custom_command(
  OUTPUT ${facts}.cc ${facts}.h
  COMMAND ${CMAKE_COMMAND} -E make_directory generated
  COMMAND protobuf::protoc -Itreefall/clickhouse=${CMAKE_CURRENT_SOURCE_DIR}/clickhouse
          -I${PROJECT_SOURCE_DIR}/proto --cpp_out=generated treefall/clickhouse/facts.proto
  DEPENDS clickhouse/facts.proto
  COMMENT "Generating storage/clickhouse/facts")

treefall_library(treefall_clickhouse clickhouse)
target_sources(treefall_clickhouse PRIVATE ${facts}.cc)
target_include_directories(treefall_clickhouse SYSTEM PUBLIC ${CMAKE_CURRENT_BINARY_DIR}/generated)
target_link_libraries(treefall_clickhouse
  PUBLIC treefall_storage_model
  PRIVATE PkgConfig::curl Threads::Threads absl::cleanup absl::str_format)
