find_package(SQLite3 REQUIRED)

add_library(treefall_sqlite STATIC
  archive.cc backup.cc batch_writer.cc census.cc connection.cc database.cc group_commit.cc ids.cc issue_list.cc
  issue_reader.cc leases.cc overviews.cc passages.cc pattern_reader.cc pattern_writer.cc rekey.cc report_list.cc
  report_reader.cc retention/counts.cc retention/garbage.cc retention/purge.cc retention/removal.cc
  retention/stale_uploads.cc retention/survey.cc retention/sweeper.cc rollup.cc schema.cc search.cc
  sqlite_store.cc stats.cc tally.cc tokens.cc triage.cc uploads.cc word_index.cc)
target_link_libraries(treefall_sqlite
  PUBLIC treefall_storage absl::node_hash_map
  PRIVATE SQLite::SQLite3 Threads::Threads absl::cleanup)
