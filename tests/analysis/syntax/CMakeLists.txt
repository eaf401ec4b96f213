treefall_test(syntax_test SOURCES python_parser_test.cc python_tokens_test.cc
              LIBRARIES treefall_syntax)
