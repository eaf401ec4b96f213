treefall_test(symbols_test SOURCES names_test.cc LIBRARIES treefall_symbols)
