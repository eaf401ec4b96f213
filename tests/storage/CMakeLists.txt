treefall_test(storage_test
              SOURCES activity_test.cc overview_contract.cc power_loss_test.cc retention_contract.cc
                      query_contract.cc release_order_test.cc sqlite_test.cc
                      store_contract.cc triage_contract.cc upload_contract.cc words_test.cc
              LIBRARIES treefall_sqlite sqlite3 absl::str_format Threads::Threads)
