treefall_test(common_test FOLDERS .
              LIBRARIES treefall_common)
