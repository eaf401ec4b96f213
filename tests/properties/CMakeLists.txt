find_library(RAPIDCHECK rapidcheck REQUIRED)

treefall_test(properties_test FOLDERS .
              LIBRARIES treefall_service treefall_spool treefall_sqlite absl::str_format ${RAPIDCHECK})
