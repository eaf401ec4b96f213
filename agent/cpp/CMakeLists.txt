# The library is shared so that it can interpose __cxa_throw and pthread_create, and can find the
# courier and the inspector relative to its own path.
add_library(treefall_cpp SHARED)
treefall_unit(treefall_cpp .)
target_include_directories(treefall_cpp PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:include>)
target_compile_features(treefall_cpp INTERFACE cxx_std_17)
target_link_libraries(treefall_cpp PRIVATE treefall_agent_core ${CMAKE_DL_LIBS})
set_target_properties(treefall_cpp PROPERTIES
  OUTPUT_NAME treefall EXPORT_NAME agent SOVERSION 0
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)
add_library(treefall::agent ALIAS treefall_cpp)
add_dependencies(treefall_cpp treefall-courier treefall-inspector)

if(SKBUILD)
  # A wheel includes the library only for `treefall run`.
  install(TARGETS treefall_cpp LIBRARY DESTINATION ${TREEFALL_PACKAGE} NAMELINK_SKIP)
  return()
endif()

include(CMakePackageConfigHelpers)
set(config lib/cmake/treefall)
write_basic_package_version_file(${PROJECT_BINARY_DIR}/${config}/treefallConfigVersion.cmake
  COMPATIBILITY AnyNewerVersion)
install(TARGETS treefall_cpp EXPORT treefall LIBRARY DESTINATION lib)
install(DIRECTORY include/ DESTINATION include)
install(EXPORT treefall NAMESPACE treefall:: FILE treefallConfig.cmake DESTINATION ${config})
install(FILES ${PROJECT_BINARY_DIR}/${config}/treefallConfigVersion.cmake DESTINATION ${config})
export(EXPORT treefall NAMESPACE treefall:: FILE ${PROJECT_BINARY_DIR}/${config}/treefallConfig.cmake)
