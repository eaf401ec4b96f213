find_package(nlohmann_json REQUIRED)

treefall_test(json_test SOURCES json_format_test.cc
              LIBRARIES treefall_json nlohmann_json::nlohmann_json)
