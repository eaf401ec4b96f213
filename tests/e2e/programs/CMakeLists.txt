# The tests compile these themselves, with various flags. This target is for the linter.
add_library(crashes_for_lint OBJECT crashes.cc null_pointers.cc variables.cc)

add_executable(cpp_agent_program cpp_agent.cc)
add_executable(example_orders ${PROJECT_SOURCE_DIR}/examples/cpp/orders.cc)
foreach(program cpp_agent_program example_orders)
  target_compile_options(${program} PRIVATE -g -O1)
  # ccache would give them the source paths of whichever checkout compiled them first.
  set_target_properties(${program} PROPERTIES CXX_COMPILER_LAUNCHER "")
  target_link_libraries(${program} PRIVATE treefall::agent)
endforeach()

add_library(throws_for_lint OBJECT EXCLUDE_FROM_ALL throws.cc)
target_link_libraries(throws_for_lint PRIVATE treefall::agent)
