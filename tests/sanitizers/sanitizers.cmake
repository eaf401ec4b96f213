# The build of scripts/sanitize and scripts/fuzz.
set(CMAKE_CXX_FLAGS_RELEASE "-O1 -gline-tables-only -fno-omit-frame-pointer")
set(CMAKE_CXX_FLAGS_DEBUG "-O0 -gline-tables-only")
# Clang 18 changed how some templates are named, and Debian's libraries are GCC's.
add_compile_options(-w -fclang-abi-compat=17 -DNDEBUG)
if(TREEFALL_SANITIZE STREQUAL "address")
  # The runtime is shared so that an interpreter can load the agent. The counters are libFuzzer's.
  set(sanitize -fsanitize=address,undefined -fno-sanitize=vptr,function -shared-libsan)
  add_compile_options(-fsanitize-coverage=inline-8bit-counters,pc-table)
  execute_process(COMMAND ${CMAKE_CXX_COMPILER} -print-file-name=libclang_rt.asan-x86_64.so
                  OUTPUT_VARIABLE runtime OUTPUT_STRIP_TRAILING_WHITESPACE)
  cmake_path(GET runtime PARENT_PATH runtime_folder)
  add_link_options(LINKER:-rpath,${runtime_folder})
else()
  set(sanitize -fsanitize=thread)
endif()
add_compile_options(${sanitize})
add_link_options(${sanitize})

# The courier and the inspector get no variables, so the options are in each program.
set(options ${PROJECT_BINARY_DIR}/sanitizer_options.o)
execute_process(COMMAND ${CMAKE_CXX_COMPILER} -fPIC -c -x c ${CMAKE_CURRENT_LIST_DIR}/options.c -o ${options}
                "-DFINDINGS=\"${PROJECT_BINARY_DIR}/findings/report\"" COMMAND_ERROR_IS_FATAL ANY)
string(APPEND CMAKE_EXE_LINKER_FLAGS " ${options}")
