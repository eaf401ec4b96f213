find_package(spdlog REQUIRED)

add_library(treefall_courier STATIC backlog.cc courier.cc parcel.cc sender.cc uplink.cc)
target_link_libraries(treefall_courier
  PUBLIC treefall_proto treefall_spool spdlog::spdlog
  PRIVATE treefall_grpc)

# It lives inside the Python package, which can then be copied anywhere as a whole.
add_executable(treefall-courier main.cc)
target_link_libraries(treefall-courier PRIVATE treefall_courier)
set_target_properties(treefall-courier PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall-courier DESTINATION treefall COMPONENT python)
