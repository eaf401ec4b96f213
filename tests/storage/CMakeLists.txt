add_library(store_contract OBJECT)
treefall_unit(store_contract contract)
target_compile_options(store_contract PRIVATE -O0)
target_link_libraries(store_contract PUBLIC treefall_storage_model GTest::gmock absl::str_format)

treefall_test(storage_test FOLDERS model sqlite
              LIBRARIES store_contract treefall_sqlite sqlite3 Threads::Threads)

# It needs a cluster, so tests/e2e/test_cluster_store.py runs it.
add_executable(clickhouse_test)
treefall_unit(clickhouse_test clickhouse)
target_compile_options(clickhouse_test PRIVATE -O0)
target_link_libraries(clickhouse_test PRIVATE store_contract treefall_clickhouse treefall_sqlite
                                              GTest::gtest_main Threads::Threads)
