treefall_test(analysis_test FOLDERS .
              LIBRARIES treefall_analysis nlohmann_json::nlohmann_json)
