treefall_test(cli_test FOLDERS .
              LIBRARIES treefall_cli treefall_service)
