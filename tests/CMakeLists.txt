find_package(GTest REQUIRED)
include(GoogleTest)

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)

# treefall_test(NAME FOLDERS folder... LIBRARIES target...) makes one GoogleTest program.
function(treefall_test name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "FOLDERS;LIBRARIES")
  add_executable(${name})
  treefall_unit(${name} ${arg_FOLDERS})
  # Optimising GoogleTest's macros takes longer than running them.
  target_compile_options(${name} PRIVATE -O0)
  target_link_libraries(${name} PRIVATE ${arg_LIBRARIES} GTest::gmock GTest::gtest_main)
  gtest_discover_tests(${name} DISCOVERY_MODE PRE_TEST)
endfunction()

add_subdirectory(agent)
add_subdirectory(analysis)
add_subdirectory(bench)
add_subdirectory(common)
add_subdirectory(cpp_agent)
add_subdirectory(daemon)
add_subdirectory(e2e/programs)
add_subdirectory(fuzz)
add_subdirectory(properties)
add_subdirectory(storage)
add_subdirectory(ui-cli)
