// Searches the running program's symbols for what dlsym cannot find.
#pragma once

namespace treefall::agent {

// Whether the names of the program's dynamic symbols contain `name`. This reads no file.
bool ProgramImports(const char* name);

// Searches the symbol table in the program's file. Returns null if the program is stripped.
void* FindInProgramFile(const char* name);

}  // namespace treefall::agent
