# Loading libcurl takes over half as long as the rest of the CLI's start, so the code that uses it
# is a module, which is loaded only for a server that is a URL.
add_library(treefall-http MODULE)
treefall_unit(treefall-http curl)
target_link_libraries(treefall-http PRIVATE PkgConfig::curl)
set_target_properties(treefall-http PROPERTIES PREFIX "" LIBRARY_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall-http LIBRARY DESTINATION ${TREEFALL_PACKAGE})

treefall_library(treefall_channel .)
target_link_libraries(treefall_channel
  PUBLIC treefall_proto treefall_spool absl::statusor absl::strings
  PRIVATE treefall_analysis absl::synchronization PkgConfig::grpc PkgConfig::libdeflate
          ${CMAKE_DL_LIBS})
add_dependencies(treefall_channel treefall-http)
