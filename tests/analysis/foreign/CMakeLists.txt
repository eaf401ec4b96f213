treefall_test(foreign_test SOURCES json_test.cc LIBRARIES treefall_foreign)
