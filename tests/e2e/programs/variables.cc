// Stops with many kinds of variable on its stack. It crashes, or with an argument waits for input.
// NOLINTBEGIN: its faults are deliberate.
#include <unistd.h>

#include <array>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <deque>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <queue>
#include <set>
#include <string>
#include <string_view>
#include <tuple>
#include <unordered_map>
#include <vector>

#if defined(__clang__)
#define SEPARATE __attribute__((noinline))
#else
#define SEPARATE __attribute__((noipa))
#endif
#define INLINED inline __attribute__((always_inline))

bool g_waits;
int* volatile g_nowhere;
volatile int g_one = 1;

// Makes the compiler keep objects in memory up to this point.
template <typename... Types>
INLINED void Keep(Types&... objects) {
  const void* addresses[] = {&objects...};
  asm volatile("" : : "r"(addresses) : "memory");
}

[[noreturn]] SEPARATE void Wait() {
  char input = 0;
  _exit(write(1, "ready\n", 6) != 6 || read(0, &input, 1) != 0);
}

SEPARATE int Stop(double rate, float share, long count) {
  if (g_waits) Wait();
  *g_nowhere = 1;
  return static_cast<int>(rate * g_one + share * static_cast<float>(g_one)) + count * g_one;
}

enum class State : int8_t { kLost = -2, kOpen, kPaid = 7 };
enum Access { kRead = 1, kWrite = 2, kErase = 8 };

struct Flags {
  unsigned low : 3;
  int negative : 5;
  bool on : 1;
  uint64_t wide : 40;
  State state : 4;
};

struct Pair {
  long first;
  long second;
};

struct Record {
  int id;
};

struct Order : Record {
  static int count;
  char country[4];
  const char* note;
  Pair nested;
  Order* next;
  union {
    int cents;
    unsigned raw;
  };
};

// At -O2, `given` is left only in the caller's description of the call.
SEPARATE int Entered(int given, Pair split, int kept) {
  const int doubled = kept * 2;
  const int constant = -12;
  const double half = 0.5;
  int result = Stop(half + g_one, 0.25F * static_cast<float>(g_one), given + constant + doubled);
  return static_cast<int>((result ^ split.first) * split.second) + kept;
}

// Its caller's arguments are not those of Entered, which it reaches by a tail call.
SEPARATE int Forwarded(int given, Pair split, int kept) {
  return Entered(given + 100, split, kept);
}

SEPARATE int Passed(int argument) {
  return Forwarded(argument * g_one, {3L * g_one, -4L * g_one}, 21 * g_one) + 1;
}

INLINED int Inlined(int depth, const Pair* pair) {
  int shadowed = depth + 1;
  Keep(shadowed);
  {
    long shadowed = 99L * g_one;
    for (int i = 5; i < 5 + g_one; ++i) shadowed += Passed(77) + pair->first;
    depth += static_cast<int>(shadowed);
  }
  int later = depth * g_one;
  return later + shadowed;
}

SEPARATE int Plain(Order* order, const Order& same, const char* sku, State state) {
  int8_t tiny = -5;
  unsigned short port = 65535;
  long long big = -9'000'000'000;
  __int128 huge = static_cast<__int128>(1) << 100;
  bool yes = true;
  char letter = 'x';
  float third = 0.375F;
  long double precise = 1.25L;
  Access access = static_cast<Access>(kRead | kErase);
  Access unnamed = static_cast<Access>(4);
  Flags flags{5, -7, true, 0xabcdef0123, State::kLost};
  char quoted[16] = "a\"b\n\xc3\xa9";
  char full[3] = {'a', 'b', 'c'};
  int numbers[3] = {1, -2, 3};
  int* first = numbers;
  short grid[2][3] = {{1, 2, 3}, {4, 5, 6}};
  char words[2][4] = {"ab", "cd"};
  int (*callback)(int) = Passed;
  Order* wild = reinterpret_cast<Order*>(16);
  const char* none = nullptr;
  void* opaque = order;
  static int calls = 41;
  Pair pair{8, 9};
  ++calls;
  Keep(tiny, port, big, huge, yes, letter, third, precise, access, unnamed, flags, quoted, full);
  Keep(numbers, first, wild, none, opaque, calls, grid, words, callback);
  int result = Inlined(2 * g_one, &pair);
  Keep(tiny, port, big, huge, yes, letter, third, precise, access, unnamed, flags, quoted, full);
  Keep(numbers, first, wild, none, opaque, grid, words, callback);
  return result + order->id + same.id + sku[0] + static_cast<int>(state);
}

struct Account {
  std::string user;
  std::string password;
  char api_key[24];
};

class Shop {
 public:
  SEPARATE int Library(const std::string& name, std::string_view view) {
    std::string empty, small = "tea", large(40, 'x'), endless(5000, 'y');
    std::vector<int> vector{1, 2, 3};
    std::vector<bool> bits(70);
    std::deque<long> deque(1000);
    deque.pop_front();
    std::list<int> list{1, 2};
    std::map<int, std::string> map{{1, "a"}};
    std::set<int> set{1, 2, 3, 4};
    std::unordered_map<int, int> hashed{{1, 1}, {2, 2}};
    std::queue<int> queue(std::deque<int>(6));
    std::array<short, 2> array{4, 5};
    std::optional<int> some = 3, nothing;
    std::atomic<int> atomic = 17;
    std::tuple<int, double, char> tuple{1, 2.5, 'c'};
    auto unique = std::make_unique<Pair>(Pair{1, 2});
    auto shared = std::make_shared<std::string>(name + " and more text than fits inline");
    Keep(empty, small, large, endless, vector, bits, deque, list, map, set, hashed, queue, array);
    Keep(some, nothing, atomic, unique, shared, tuple, view);
    const int result = Secrets();
    Keep(empty, small, large, endless, vector, bits, deque, list, map, set, hashed, queue, array);
    Keep(some, nothing, atomic, unique, shared, tuple, view, name, *this);
    return result;
  }

  SEPARATE static int Secrets() {
    char password[16] = "hunter2-4711";
    Account account{"ann", std::string("correct") + "-horse-9", {}};
    std::strcpy(account.api_key, "k3y");
    std::string copy = "sent " + account.password + " and " + password;
    std::string url = std::string("postgres://ann:") + "s3cr3t" + "@db/shop";
    int voucher = 1234;
    Order last{{2}, "de", nullptr, {}, nullptr, {0}};
    Order order{{1}, "fr", "fragile", {6, 7}, &last, {450}};
    Keep(account, copy, url, voucher, password);
    const int result = Plain(&order, last, "green tea", static_cast<State>(7 * g_one));
    Keep(account, copy, url, voucher, password);
    return result;
  }

 private:
  std::string city_ = "Lyon, on the Rhone and the Saone";
  std::vector<int> stock_{1, 2};
};

int main(int argc, char**) {
  g_waits = argc > 1;
  return std::make_unique<Shop>()->Library("corner shop", std::string_view("abcdef").substr(1, 3));
}
// NOLINTEND
