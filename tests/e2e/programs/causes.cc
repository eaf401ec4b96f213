// Ends in the way that its argument names. Each has a cause that the runtime prints.
#include <unistd.h>

#include <cassert>
#include <climits>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <exception>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

struct Shape {
  Shape() { Describe(); }
  virtual ~Shape() = default;
  void Describe() { Area(); }
  virtual int Area() = 0;
};
struct Square : Shape {
  int Area() override { return 4; }
};

struct Tagged {
  virtual ~Tagged() = default;
  long tag = 7;
};
struct Declined : Tagged, virtual std::runtime_error {
  Declined() : std::runtime_error("card declined") {}
};
struct Closed : std::exception {
  const char* what() const noexcept override { return "shop closed"; }
};
struct Missing : std::exception {
  const char* what() const noexcept override { return text.c_str(); }
  std::string text = "no such order";
};

void Raise(const std::string& kind) {
  if (kind == "standard") throw std::out_of_range("no price");
  if (kind == "bases") throw Declined();
  if (kind == "constant") throw Closed();
  if (kind == "member") throw Missing();
  if (kind == "number") throw 7;  // NOLINT(bugprone-std-exception-baseclass)
  if (kind == "again") std::rethrow_exception(std::make_exception_ptr(std::range_error("too far")));
}

int Pick(const std::vector<int>& prices) { return prices[3]; }

void Check(int count) {
  assert(count > 0);
  std::fputs("Check failed: count < 2 (2 vs. 2) too many\n", stderr);
  std::abort();
}

int Read(const int* basket) { return *basket; }  // read

int Add(int left, int right) { return left + right; }  // add

int g_total;
void Count() { ++g_total; }  // count

#ifdef OWN_CALLBACKS
extern "C" void __asan_on_error() { std::fputs("own error callback\n", stderr); }
extern "C" void __sanitizer_report_error_summary(const char*) { write(2, "own summary\n", 12); }
extern "C" void __sanitizer_set_death_callback(void (*)());
#endif

int main(int, char** argv) {
#ifdef OWN_CALLBACKS
  __sanitizer_set_death_callback([] { write(2, "own death callback\n", 19); });
#endif
  const std::string kind = argv[1];
  Raise(kind);
  if (kind == "pure") Square();
  if (kind == "index") return Pick({1});
  if (kind == "assert" || kind == "check") Check(kind == "check" ? 2 : 0);
  if (kind == "add") return Add(INT_MAX, 1) == 0;
  if (kind == "null") return Read(nullptr);
  if (kind == "race") {
    std::thread other(Count);
    usleep(100'000);
    Count();
    other.join();
    return 0;
  }
  int* basket = new int[4]();
  if (kind == "beyond") return Read(basket + 4);
  delete[] basket;
  return Read(basket);
}
