find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
pkg_check_modules(utf8proc REQUIRED IMPORTED_TARGET libutf8proc)

# What the commands are made of.
add_library(
  treefall_cli STATIC
  cells.cc
  client.cc
  command_line.cc
  completion_bash.cc
  completion_zsh.cc
  console.cc
  help.cc
  issue_view.cc
  line_reader.cc
  listing.cc
  locate_input.cc
  log_file.cc
  oom_counter.cc
  progress.cc
  query_help.cc
  remap_input.cc
  remap_methods.cc
  run.cc
  run_deaths.cc
  settings.cc
  signal_witness.cc
  table.cc
  upload_files.cc
  upload_text.cc
  upload_transfer.cc)
target_link_libraries(
  treefall_cli
  PUBLIC treefall_graph treefall_inspect treefall_json treefall_lines treefall_pretty absl::statusor absl::strings
  PRIVATE treefall_channel absl::cord absl::synchronization absl::time CLI11::CLI11
          nlohmann_json::nlohmann_json PkgConfig::utf8proc PkgConfig::zlib treefall_alignment treefall_maps)
# CLI11 runs for microseconds, and optimising it triples the time that it takes to compile.
set_source_files_properties(command_line.cc PROPERTIES COMPILE_OPTIONS -O0)

add_executable(
  treefall
  main.cc
  commands/backup.cc
  commands/completion.cc
  commands/export.cc
  commands/import.cc
  commands/inspect.cc
  commands/issue.cc
  commands/issues.cc
  commands/locate.cc
  commands/migrate.cc
  commands/project.cc
  commands/remap.cc
  commands/reports.cc
  commands/run.cc
  commands/show.cc
  commands/stats.cc
  commands/tail.cc
  commands/token.cc
  commands/tree.cc
  commands/triage.cc
  commands/upload.cc)
target_link_libraries(treefall PRIVATE treefall_cli treefall_logs)
install(TARGETS treefall DESTINATION ${TREEFALL_PROGRAMS})
