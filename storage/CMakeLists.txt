find_package(SQLite3 REQUIRED)

# Compiles FOLDER/NAME.proto into the target. Its header is treefall/FOLDER/NAME.pb.h.
function(treefall_stored_messages target folder name)
  set(stem ${CMAKE_CURRENT_BINARY_DIR}/generated/treefall/${folder}/${name}.pb)
  add_custom_command(
    OUTPUT ${stem}.cc ${stem}.h
    COMMAND ${CMAKE_COMMAND} -E make_directory generated
    COMMAND protobuf::protoc -Itreefall/${folder}=${CMAKE_CURRENT_SOURCE_DIR}/${folder}
            -I${PROJECT_SOURCE_DIR}/proto --cpp_out=generated treefall/${folder}/${name}.proto
    DEPENDS ${folder}/${name}.proto
    COMMENT "Generating storage/${folder}/${name}")
  target_sources(${target} PRIVATE ${stem}.cc)
  target_include_directories(${target} SYSTEM PUBLIC ${CMAKE_CURRENT_BINARY_DIR}/generated)
endfunction()

treefall_library(treefall_storage_model model)
treefall_stored_messages(treefall_storage_model model stored)
target_link_libraries(treefall_storage_model
  PUBLIC treefall_common treefall_proto absl::flat_hash_map absl::flat_hash_set absl::function_ref
         absl::statusor absl::strings
  PRIVATE PkgConfig::utf8proc PkgConfig::xxhash PkgConfig::zstd)

treefall_library(treefall_sqlite sqlite/salvage)
treefall_unit(treefall_sqlite sqlite)
target_link_libraries(treefall_sqlite
  PUBLIC treefall_storage_model absl::node_hash_map
  PRIVATE SQLite::SQLite3 Threads::Threads absl::cleanup)

treefall_library(treefall_clickhouse clickhouse)
treefall_stored_messages(treefall_clickhouse clickhouse facts)
target_link_libraries(treefall_clickhouse
  PUBLIC treefall_storage_model
  PRIVATE PkgConfig::curl Threads::Threads absl::cleanup absl::str_format)
