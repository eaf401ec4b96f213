add_executable(treefall-monitor main.cc)
target_link_libraries(treefall-monitor PRIVATE treefall_spool)
# A short-lived program starts it, and loading libstdc++ would take most of its time. mold would
# keep the imports of the code that it discards, and one of those needs glibc 2.36.
target_link_options(treefall-monitor PRIVATE -static-libstdc++ -fuse-ld=bfd LINKER:--gc-sections)
set_target_properties(treefall-monitor PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall-monitor DESTINATION ${TREEFALL_PACKAGE})
add_dependencies(treefall-courier treefall-monitor)
