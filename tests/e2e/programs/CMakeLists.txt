# The tests and benchmarks compile these themselves, with various flags. This target is for the linter.
add_library(programs_for_lint OBJECT causes.cc crashes.cc failure_handlers.cc handlers.cc locks.cc
            null_pointers.cc throws.cc variables.cc ../../bench/throw_workload.cc)
set_target_properties(programs_for_lint PROPERTIES UNITY_BUILD OFF)
target_compile_options(programs_for_lint PRIVATE -O0 -UNDEBUG -Wno-bitfield-constant-conversion)
target_link_libraries(programs_for_lint PRIVATE treefall::agent)

add_executable(cpp_agent_program cpp_agent.cc)
add_executable(example_orders ${PROJECT_SOURCE_DIR}/examples/cpp/orders.cc)
foreach(program cpp_agent_program example_orders)
  target_compile_options(${program} PRIVATE -g -O1)
  # ccache would give them the source paths of whichever checkout compiled them first.
  set_target_properties(${program} PROPERTIES CXX_COMPILER_LAUNCHER "")
  target_link_libraries(${program} PRIVATE treefall::agent)
endforeach()
