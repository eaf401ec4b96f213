# The courier, the monitor and the inspector live inside the Python package, which can then be
# copied anywhere as a whole.
set(python_package ${PROJECT_BINARY_DIR}/python/treefall)

add_subdirectory(spool)
add_subdirectory(crash)
add_subdirectory(core)
add_subdirectory(inspect)
add_subdirectory(channel)
add_subdirectory(courier)
add_subdirectory(monitor)
add_subdirectory(cpp)
add_subdirectory(python)
