treefall_library(treefall_courier .)
target_link_libraries(treefall_courier
  PUBLIC treefall_channel treefall_inspect treefall_spool spdlog::spdlog)

add_executable(treefall-courier main.cc)
target_link_libraries(treefall-courier PRIVATE treefall_courier)
set_target_properties(treefall-courier PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall-courier DESTINATION ${TREEFALL_PACKAGE})
