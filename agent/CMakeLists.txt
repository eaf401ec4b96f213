# The courier and the inspector live inside the Python package, which can then be copied anywhere as
# a whole. An installed tree is laid out as the build is.
set(python_package ${PROJECT_BINARY_DIR}/python/treefall)
if(SKBUILD)
  set(python_destination treefall)
else()
  set(python_destination python/treefall)
endif()

add_subdirectory(spool)
add_subdirectory(crash)
add_subdirectory(core)
add_subdirectory(inspect)
add_subdirectory(courier)
add_subdirectory(cpp)
add_subdirectory(python)
