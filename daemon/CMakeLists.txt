add_subdirectory(query/language)

find_package(Boost REQUIRED)
find_package(CLI11 REQUIRED)
find_package(spdlog REQUIRED)
find_library(GRPC_REFLECTION grpc++_reflection REQUIRED)
pkg_check_modules(toml REQUIRED IMPORTED_TARGET tomlplusplus)

# Ingest, queries and triage, with no transport.
add_library(treefall_daemon STATIC
  ingest/analysis_cache.cc ingest/batch_codes.cc ingest/patterns.cc ingest/pipeline.cc
  ingest/record_maker.cc ingest/request_sources.cc ingest/upload.cc project_name.cc
  query/queries.cc query/resolve_id.cc query/selections.cc query/stats.cc query/whole_report.cc
  remap/debug_files.cc remap/mend.cc remap/once_cache.cc remap/project_library.cc triage.cc)
target_link_libraries(treefall_daemon
  PUBLIC treefall_graph treefall_grouping treefall_query_language treefall_remap treefall_storage
         treefall_symbols
  PRIVATE treefall_render_python treefall_tree absl::flat_hash_set absl::time spdlog::spdlog)

add_executable(treefalld
  address.cc config_file.cc data_folder.cc flags.cc http/http_server.cc http/routes.cc main.cc
  rpc/grpc_server.cc settings.cc)
target_link_libraries(treefalld PRIVATE
  treefall_daemon treefall_sqlite ${GRPC_REFLECTION} treefall_grpc absl::synchronization
  Boost::headers CLI11::CLI11 PkgConfig::toml spdlog::spdlog Threads::Threads)
install(TARGETS treefalld DESTINATION bin)
# They run once, and optimising CLI11 and toml++ triples the time that they take to compile.
set_source_files_properties(config_file.cc flags.cc PROPERTIES COMPILE_OPTIONS -O0)
# Boost 1.74 uses std::result_of, of which Clang warns even in a system header.
set_source_files_properties(http/http_server.cc PROPERTIES
                            COMPILE_OPTIONS -Wno-deprecated-declarations)
