find_package(spdlog REQUIRED)

add_library(treefall_courier STATIC
  backlog.cc courier.cc native_names.cc parcel.cc sender.cc uplink.cc)
target_link_libraries(treefall_courier
  PUBLIC treefall_host_sources treefall_proto treefall_spool treefall_symbols spdlog::spdlog
  PRIVATE treefall_graph treefall_channel)

add_executable(treefall-courier main.cc)
target_link_libraries(treefall-courier PRIVATE treefall_courier)
set_target_properties(treefall-courier PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall-courier DESTINATION ${TREEFALL_PACKAGE})
