find_package(benchmark REQUIRED)

add_executable(group_bench group_bench.cc)
target_link_libraries(group_bench PRIVATE treefall::agent benchmark::benchmark)

add_executable(fleet_load fleet_load.cc fleet_model.cc)
target_link_libraries(fleet_load PRIVATE treefall_analysis treefall_proto_stubs absl::synchronization)

find_package(SQLite3 REQUIRED)
add_executable(bare_sqlite bare_sqlite.cc)
target_link_libraries(bare_sqlite PRIVATE SQLite::SQLite3)
