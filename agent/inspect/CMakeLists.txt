treefall_library(treefall_inspect variables)
treefall_unit(treefall_inspect .)
target_link_libraries(treefall_inspect
  PUBLIC treefall_agent_core treefall_analysis
  PRIVATE absl::str_format fmt::fmt PkgConfig::re2 Zydis::Zydis)
# The courier links this file and no other of the folder.
set_source_files_properties(host_sources.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

add_executable(treefall-inspector main.cc)
target_link_libraries(treefall-inspector PRIVATE treefall_inspect)
set_target_properties(treefall-inspector PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall-inspector DESTINATION ${TREEFALL_PACKAGE})
