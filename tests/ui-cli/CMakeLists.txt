treefall_test(cli_test SOURCES table_test.cc LIBRARIES treefall_cli)
