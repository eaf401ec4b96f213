treefall_test(storage_test
              SOURCES activity_test.cc overview_contract.cc
                      query_contract.cc release_order_test.cc sqlite_test.cc
                      store_contract.cc triage_contract.cc upload_contract.cc words_test.cc
              LIBRARIES treefall_sqlite absl::str_format Threads::Threads)
