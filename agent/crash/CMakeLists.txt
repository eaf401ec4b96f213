# Nothing here may need libstdc++, because the preloaded library runs in programs that bring theirs.
add_library(treefall_crash STATIC
  architecture_signals.cc arm.cc faults.cc handler.cc interpose.cc last_words.cc
  program_symbols.cc redirect.cc report.cc run_notice.cc signal_stack.cc)
set_target_properties(treefall_crash PROPERTIES UNITY_BUILD OFF)
# A child that shares the program's memory has no stack guard or sanitizer state of its own, and a
# shadow stack would reject the return address that the program's handlers are given.
target_compile_options(treefall_crash PRIVATE
  -fno-exceptions -fno-rtti -fno-stack-protector -fcf-protection=none -fno-sanitize=all)
# Lazy symbol binding would take a lock, and use much stack, inside the signal handler. Other
# objects call the library through patched tables, so it must never be unloaded.
target_link_options(treefall_crash INTERFACE LINKER:-z,now LINKER:-z,nodelete)
target_link_libraries(treefall_crash PRIVATE ${CMAKE_DL_LIBS})

add_library(treefall_preload SHARED preload.cc waits.cc)
target_compile_options(treefall_preload PRIVATE -fno-exceptions -fno-rtti)
target_link_libraries(treefall_preload PRIVATE treefall_crash ${CMAKE_DL_LIBS})
set_target_properties(treefall_preload PROPERTIES
  LINKER_LANGUAGE C LIBRARY_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall_preload LIBRARY DESTINATION ${TREEFALL_PACKAGE})
