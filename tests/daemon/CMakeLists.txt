add_subdirectory(language)

treefall_test(daemon_test SOURCES call_gate_test.cc encoded_batches_test.cc once_cache_test.cc pipeline_test.cc
                                  throttle_test.cc
              LIBRARIES treefall_alerts treefall_daemon treefall_sqlite absl::str_format Threads::Threads)
