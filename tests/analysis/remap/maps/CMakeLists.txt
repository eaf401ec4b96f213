treefall_test(maps_test SOURCES map_urls_test.cc LIBRARIES treefall_maps)
