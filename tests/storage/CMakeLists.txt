add_library(store_contract OBJECT overview_contract.cc query_contract.cc retention_contract.cc
                                  store_contract.cc triage_contract.cc upload_contract.cc)
target_compile_options(store_contract PRIVATE -O0)
target_link_libraries(store_contract PUBLIC treefall_storage GTest::gmock absl::str_format)

treefall_test(storage_test
              SOURCES activity_test.cc power_loss_test.cc release_order_test.cc sqlite_test.cc
                      words_test.cc
              LIBRARIES store_contract treefall_sqlite sqlite3 Threads::Threads)

# It needs a cluster, so tests/e2e/test_cluster_store.py runs it.
add_executable(clickhouse_test clickhouse_test.cc history_test.cc)
target_compile_options(clickhouse_test PRIVATE -O0)
target_link_libraries(clickhouse_test PRIVATE store_contract treefall_clickhouse treefall_sqlite
                                              GTest::gtest_main Threads::Threads)
