# treefall_unit(TARGET FOLDER...) adds the .cc files in and below the folders to TARGET, as one
# compilation unit. It leaves out main.cc, and files that an earlier call has added.
#
# This is a unity build: the headers of protobuf and Abseil, which cost more than most source files,
# are parsed once for the whole unit. A name in an unnamed namespace must therefore be unique in its
# unit, and must differ from the names in the unit's headers, which it would hide from later files.
# -DCMAKE_UNITY_BUILD=OFF compiles each file alone, which suits an editor's language server.
function(treefall_unit target first_folder)
  set(patterns ${first_folder} ${ARGN})
  list(TRANSFORM patterns APPEND /*.cc)
  file(GLOB_RECURSE files CONFIGURE_DEPENDS ${patterns})
  list(FILTER files EXCLUDE REGEX "/main\\.cc$")
  string(MAKE_C_IDENTIFIER ${first_folder} group)
  foreach(file IN LISTS files)
    cmake_path(NORMAL_PATH file)
    get_source_file_property(earlier_group ${file} UNITY_GROUP)
    if(NOT earlier_group)
      target_sources(${target} PRIVATE ${file})
      set_source_files_properties(${file} PROPERTIES UNITY_GROUP ${group})
    endif()
  endforeach()
  set_target_properties(${target} PROPERTIES UNITY_BUILD_MODE GROUP)
endfunction()

# treefall_library(NAME FOLDER...) makes a static library that starts with one such unit.
function(treefall_library name)
  add_library(${name} STATIC)
  treefall_unit(${name} ${ARGN})
endfunction()
