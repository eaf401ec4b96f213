// Uses a null pointer in the way that the first letter of its argument selects.
// NOLINTBEGIN: its faults are deliberate.
#if defined(__clang__)
#define SEPARATE __attribute__((noinline))
#else
#define SEPARATE __attribute__((noipa))
#endif

struct Customer {
  long id;
  int* scores;
  SEPARATE long Id() const { return id + 1; }
};

struct Order {
  int cents;
  Customer* customer;
  int (*on_paid)(int);
};

Order* g_current;
volatile int g_index = 3;

SEPARATE int Argument(Order* unused, Order* order) { return order->cents + (unused != order); }
SEPARATE int Chain(Order* order) { return order->customer->scores[2] + order->cents; }
SEPARATE int Indexed(int* scores, int index) { return scores[index] + *scores * index; }
SEPARATE int Global() { return g_current->cents; }
SEPARATE int Callback(Order& order) { return order.on_paid(order.cents) + 1; }
SEPARATE int Wild(Order* order) { return static_cast<int>(order->customer->id); }

int main(int, char** argv) {
  Customer customer{};
  Order order{1, &customer, nullptr};
  Order* volatile none = nullptr;
  Order* volatile some = &order;
  switch (argv[1][0]) {
    case 'a':
      return Argument(some, none) + 1;
    case 'c':
      return Chain(some) + 1;
    case 'i':
      return Indexed(some->customer->scores, g_index) + 1;
    case 'g':
      g_current = none;
      return Global() + 1;
    case 'f':
      return Callback(*some) + 1;
    case 't':
      some->customer = nullptr;
      return static_cast<int>(some->customer->Id()) + 1;
    default:
      some->customer = reinterpret_cast<Customer*>(8);
      return Wild(some) + 1;
  }
}
// NOLINTEND
