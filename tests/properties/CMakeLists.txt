find_library(RAPIDCHECK rapidcheck REQUIRED)

treefall_test(properties_test SOURCES properties_test.cc
              LIBRARIES treefall_daemon treefall_spool treefall_sqlite absl::str_format ${RAPIDCHECK})
