treefall_test(cli_test SOURCES cells_test.cc oom_counter_test.cc query_help_test.cc table_test.cc
              LIBRARIES treefall_cli treefall_query_language)
