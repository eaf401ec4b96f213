add_subdirectory(bytecode)
add_subdirectory(maps)
add_subdirectory(tokens)
