# Nothing here may need libstdc++, because the preloaded library runs in programs that bring theirs.
add_library(treefall_crash STATIC arm.cc signal_safe.cc)
set_target_properties(treefall_crash PROPERTIES UNITY_BUILD OFF)
target_compile_options(treefall_crash PRIVATE -fno-exceptions -fno-rtti)
# Lazy symbol binding would take a lock, and use much stack, inside the signal handler.
target_link_options(treefall_crash INTERFACE LINKER:-z,now)

add_library(treefall_redirect STATIC redirect.cc)

add_library(treefall_preload SHARED preload.cc)
target_compile_options(treefall_preload PRIVATE -fno-exceptions -fno-rtti)
target_link_libraries(treefall_preload PRIVATE treefall_crash ${CMAKE_DL_LIBS})
set_target_properties(treefall_preload PROPERTIES
  LINKER_LANGUAGE C LIBRARY_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall_preload LIBRARY DESTINATION ${TREEFALL_PACKAGE})
