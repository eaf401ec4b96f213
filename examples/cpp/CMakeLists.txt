# cmake -S examples/cpp -B /tmp/orders -DCMAKE_PREFIX_PATH=$PWD/build && cmake --build /tmp/orders
cmake_minimum_required(VERSION 3.16)
project(orders CXX)

find_package(treefall REQUIRED)

add_executable(orders orders.cc)
target_compile_options(orders PRIVATE -g)
target_link_libraries(orders PRIVATE treefall::agent)
