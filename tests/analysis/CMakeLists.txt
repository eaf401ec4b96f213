find_package(simdjson REQUIRED)

treefall_test(analysis_test FOLDERS .
              LIBRARIES treefall_analysis simdjson::simdjson)
