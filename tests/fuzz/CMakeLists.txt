add_library(treefall_fuzz_targets STATIC memory_limit.cc targets.cc)
target_link_libraries(treefall_fuzz_targets PRIVATE treefall_courier treefall_service treefall_sqlite)

treefall_test(fuzz_replay_test FOLDERS replay LIBRARIES treefall_fuzz_targets)
target_compile_definitions(fuzz_replay_test PRIVATE CASES="${CMAKE_CURRENT_SOURCE_DIR}/cases")

# Every build compiles it, and that of scripts/fuzz links it.
add_library(treefall_fuzz_entry OBJECT fuzzer.cc)
if(TREEFALL_SANITIZE STREQUAL "address")
  add_executable(fuzzer $<TARGET_OBJECTS:treefall_fuzz_entry>)
  target_link_libraries(fuzzer PRIVATE treefall_fuzz_targets -fsanitize=fuzzer)
endif()
