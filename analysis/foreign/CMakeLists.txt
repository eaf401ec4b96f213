find_package(simdjson REQUIRED)

add_library(treefall_foreign STATIC
  excerpts.cc fault_dump.cc json.cc masking.cc otlp.cc otlp_json.cc parcel.cc python_frames.cc
  python_text.cc sentry_envelope.cc sentry_event.cc sentry_exceptions.cc sentry_frames.cc times.cc)
target_link_libraries(treefall_foreign
  PUBLIC treefall_graph treefall_otlp absl::flat_hash_set absl::statusor absl::strings
  PRIVATE treefall_agent_core treefall_grouping treefall_text absl::time
          simdjson::simdjson PkgConfig::re2 PkgConfig::xxhash)
