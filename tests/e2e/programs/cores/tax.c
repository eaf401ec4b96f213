#include <unistd.h>

int tax_rate(const int* table, int waits) {
  char byte;
  if (waits) return write(1, "ready\n", 6) + read(0, &byte, 1);
  return table[2];  // tax-rate
}
