# treefall_sources(TARGET FOLDER...) adds every .cc file in and below the folders, except main.cc.
#
# The files of one folder are compiled as one unit (a unity build), so the headers of protobuf and
# Abseil are parsed once per folder. A name in an unnamed namespace must therefore be unique in its
# folder. -DCMAKE_UNITY_BUILD=OFF compiles each file alone, which suits an editor's language server.
function(treefall_sources target)
  list(TRANSFORM ARGN APPEND /*.cc OUTPUT_VARIABLE patterns)
  file(GLOB_RECURSE files CONFIGURE_DEPENDS ${patterns})
  list(FILTER files EXCLUDE REGEX "/main\\.cc$")
  foreach(file IN LISTS files)
    cmake_path(NORMAL_PATH file)
    cmake_path(GET file PARENT_PATH folder)
    cmake_path(RELATIVE_PATH folder BASE_DIRECTORY ${PROJECT_SOURCE_DIR})
    string(MAKE_C_IDENTIFIER ${folder} group)
    target_sources(${target} PRIVATE ${file})
    set_source_files_properties(${file} PROPERTIES UNITY_GROUP ${group})
  endforeach()
  set_target_properties(${target} PROPERTIES UNITY_BUILD_MODE GROUP)
endfunction()

# treefall_library(NAME FOLDER...) makes a static library of those sources.
function(treefall_library name)
  add_library(${name} STATIC)
  treefall_sources(${name} ${ARGN})
endfunction()
