treefall_library(treefall_cli commands run)
treefall_unit(treefall_cli .)
target_link_libraries(treefall_cli
  PUBLIC treefall_analysis treefall_inspect
  PRIVATE treefall_channel absl::cord absl::synchronization absl::time CLI11::CLI11 fmt::fmt
          PkgConfig::zlib)
# CLI11 runs for microseconds, and optimising it triples its compile time.
set_source_files_properties(command_line/command_line.cc PROPERTIES COMPILE_OPTIONS -O0)

add_executable(treefall main.cc)
target_link_libraries(treefall PRIVATE treefall_cli)
install(TARGETS treefall DESTINATION ${TREEFALL_PROGRAMS})
