treefall_test(text_test SOURCES text_test.cc LIBRARIES treefall_text)
