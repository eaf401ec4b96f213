find_package(benchmark REQUIRED)

add_executable(group_bench group_bench.cc)
target_link_libraries(group_bench PRIVATE treefall::agent benchmark::benchmark)
