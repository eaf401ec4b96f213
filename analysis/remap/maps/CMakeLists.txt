find_package(nlohmann_json REQUIRED)

add_library(treefall_maps STATIC
  columns.cc map_reader.cc map_text.cc map_urls.cc segments.cc source_map.cc)
target_link_libraries(treefall_maps
  PUBLIC absl::statusor
  PRIVATE treefall_text absl::flat_hash_map absl::strings nlohmann_json::nlohmann_json)
