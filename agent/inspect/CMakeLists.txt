# What the courier needs too.
add_library(treefall_host_sources STATIC host_sources.cc)
target_link_libraries(treefall_host_sources PUBLIC treefall_agent_core treefall_proto absl::strings)

add_library(treefall_inspect STATIC
  attach.cc core_file.cc freeze.cc inspection.cc memory.cc modules.cc occasions.cc proc.cc
  python_frames.cc python_layout.cc python_objects.cc python_runtime.cc report_builder.cc
  signals.cc unwind.cc weave.cc)
target_link_libraries(treefall_inspect
  PUBLIC treefall_host_sources treefall_symbols
  PRIVATE treefall_lines treefall_text absl::str_format fmt::fmt)

add_executable(treefall-inspector crash.cc main.cc watch.cc)
target_link_libraries(treefall-inspector PRIVATE treefall_inspect)
set_target_properties(treefall-inspector PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall-inspector DESTINATION ${TREEFALL_PACKAGE})
