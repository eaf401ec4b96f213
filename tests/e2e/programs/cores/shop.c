// A program that crashes in its library, tax.c. With an argument, it waits there for its input.
int tax_rate(const int* table, int waits);

__attribute__((noinline)) int checkout(int cents, int waits) {
  return cents * tax_rate(0, waits);  // checkout
}

int main(int argc, char** argv) { return checkout(450, argc > 1) + 1; }
