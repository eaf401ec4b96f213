set(python_package ${PROJECT_BINARY_DIR}/python/treefall)

add_subdirectory(spool)
add_subdirectory(core)
add_subdirectory(courier)
add_subdirectory(python)

add_library(treefall_run STATIC ../ui-cli/run.cc)
target_link_libraries(treefall_run PUBLIC absl::statusor PRIVATE absl::strings treefall_spool)
