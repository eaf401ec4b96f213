find_package(Python 3.9 REQUIRED COMPONENTS Interpreter Development.Module)

add_library(treefall_native MODULE)
treefall_unit(treefall_native native)
target_include_directories(treefall_native SYSTEM PRIVATE ${Python_INCLUDE_DIRS})
target_link_libraries(treefall_native PRIVATE treefall_agent_core ${CMAKE_DL_LIBS})
# The module links its own libstdc++ and exports none of it to the host program. The unwinder stays
# shared, because glibc uses the shared one to end a thread.
target_link_options(treefall_native PRIVATE
  -static-libstdc++ LINKER:--exclude-libs,ALL LINKER:--gc-sections)
set_target_properties(treefall_native PROPERTIES
  PREFIX "" OUTPUT_NAME _native SUFFIX .abi3.so LIBRARY_OUTPUT_DIRECTORY ${python_package})
install(TARGETS treefall_native DESTINATION ${TREEFALL_PACKAGE})

file(GLOB_RECURSE files CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR}/treefall
  treefall/*.py treefall/*.pyi treefall/py.typed)
foreach(file IN LISTS files)
  set(source ${CMAKE_CURRENT_SOURCE_DIR}/treefall/${file})
  add_custom_command(OUTPUT ${python_package}/${file} DEPENDS ${source}
    COMMAND ${CMAKE_COMMAND} -E copy ${source} ${python_package}/${file}
    COMMENT "Copying treefall/${file}")
  list(APPEND copies ${python_package}/${file})
endforeach()
add_custom_target(treefall_python ALL DEPENDS ${copies})
add_dependencies(treefall_python treefall_native treefall-courier treefall-inspector)
install(DIRECTORY treefall/ DESTINATION ${TREEFALL_PACKAGE} PATTERN __pycache__ EXCLUDE)
