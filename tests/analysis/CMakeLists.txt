find_package(simdjson REQUIRED)

treefall_test(analysis_test FOLDERS render
              LIBRARIES treefall_analysis simdjson::simdjson)
treefall_unit(analysis_test .)
