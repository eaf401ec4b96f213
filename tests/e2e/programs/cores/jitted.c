// LLVM's `lli` compiles this while it runs, and registers it through gdb's JIT interface.
int lookup(const int* table) {
  return table[2];  // lookup
}

int main(void) {
  return lookup(0) + 1;  // main
}
