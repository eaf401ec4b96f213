treefall_test(daemon_test FOLDERS .
              LIBRARIES treefall_transport treefall_sqlite absl::cord absl::str_format Threads::Threads)
