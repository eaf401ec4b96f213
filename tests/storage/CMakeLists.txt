treefall_test(storage_test SOURCES sqlite_test.cc store_contract.cc
              LIBRARIES treefall_sqlite absl::str_format Threads::Threads)
