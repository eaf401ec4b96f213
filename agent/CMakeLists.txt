set(python_package ${PROJECT_BINARY_DIR}/python/treefall)

add_subdirectory(spool)
add_subdirectory(core)
add_subdirectory(courier)
add_subdirectory(python)
