find_package(SQLite3 REQUIRED)

add_library(treefall_sqlite STATIC
  batch_writer.cc connection.cc group_commit.cc lists.cc report_reader.cc schema.cc sqlite_store.cc)
target_link_libraries(treefall_sqlite
  PUBLIC treefall_storage absl::flat_hash_set absl::function_ref
  PRIVATE SQLite::SQLite3 Threads::Threads absl::cleanup)
