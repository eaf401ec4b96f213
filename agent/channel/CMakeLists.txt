treefall_library(treefall_channel .)
target_link_libraries(treefall_channel
  PUBLIC treefall_proto treefall_spool absl::statusor absl::strings
  PRIVATE absl::synchronization PkgConfig::grpc)
