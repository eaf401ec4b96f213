pkg_check_modules(curl REQUIRED IMPORTED_TARGET libcurl)

add_custom_command(
  OUTPUT generated/treefall/clickhouse/facts.pb.cc generated/treefall/clickhouse/facts.pb.h
  COMMAND ${CMAKE_COMMAND} -E make_directory generated
  COMMAND protobuf::protoc -Itreefall/clickhouse=${CMAKE_CURRENT_SOURCE_DIR}
          -I${PROJECT_SOURCE_DIR}/proto --cpp_out=generated treefall/clickhouse/facts.proto
  DEPENDS facts.proto
  COMMENT "Generating the facts of a cluster")

add_library(treefall_clickhouse STATIC
  generated/treefall/clickhouse/facts.pb.cc
  blobs.cc book.cc catalog.cc census.cc clickhouse_store.cc cluster.cc commit.cc counts.cc http.cc
  import.cc issue_list.cc issue_reader.cc leadership.cc ledger.cc marked_text.cc news.cc options.cc
  overviews.cc pattern_writer.cc rekey.cc report_list.cc report_reader.cc report_rows.cc
  retention/garbage.cc retention/reaper.cc retention/removal.cc retention/sealer.cc retention/stale_uploads.cc
  retention/sweeper.cc schema.cc search.cc sql.cc triage.cc uploads.cc view.cc)
target_include_directories(treefall_clickhouse SYSTEM PUBLIC ${CMAKE_CURRENT_BINARY_DIR}/generated)
target_link_libraries(treefall_clickhouse
  PUBLIC treefall_storage
  PRIVATE PkgConfig::curl Threads::Threads absl::cleanup absl::str_format)
