treefall_test(daemon_test SOURCES pipeline_test.cc
              LIBRARIES treefall_daemon treefall_sqlite absl::str_format)
