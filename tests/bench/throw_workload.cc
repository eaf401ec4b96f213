// Prints the CPU time of a throw that is caught, in nanoseconds, for each shape of stack.
//
//   throw_workload THREADS ABOVE:BETWEEN...
//
// ABOVE is the number of frames above the catch, and BETWEEN is the number from there to the throw.
// With -DWITH_INIT, the program calls treefall::Init.
#ifdef WITH_INIT
#include <treefall/treefall.h>
#endif

#include <algorithm>
#include <array>
#include <cstdio>
#include <ctime>
#include <future>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

namespace {

struct Shape {
  int above, between;
  double nanos = 0;
};

using Leaf = void (*)(Shape&);
constexpr int kFunctions = 256;

// Calls `leaf` below `depth` frames. They are different functions, as in a real program.
template <int kIndex>
void Descend(int depth, Leaf leaf, Shape& shape);

template <int... kIndex>
constexpr auto FunctionsOf(std::integer_sequence<int, kIndex...>) {
  return std::array{Descend<kIndex>...};
}

void Call(int depth, Leaf leaf, Shape& shape) {
  static constexpr auto kTable = FunctionsOf(std::make_integer_sequence<int, kFunctions>());
  depth == 0 ? leaf(shape) : kTable[depth % kFunctions](depth, leaf, shape);
}

template <int kIndex>
void Descend(int depth, Leaf leaf, Shape& shape) {
  volatile int locals[1 + kIndex % 16];
  locals[0] = kIndex;
  Call(depth - 1, leaf, shape);
  locals[0] = locals[0] + 1;
}

double ThreadNanos() {
  timespec now{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return now.tv_sec * 1e9 + now.tv_nsec;
}

void Throw(Shape&) { throw std::runtime_error("out of stock"); }

void Measure(Shape& shape) {
  const int throws = std::max(200 / shape.between, 1);
  std::array<double, 40> batches{};
  for (double& nanos : batches) {
    const double start = ThreadNanos();
    for (int i = 0; i < throws; ++i) {
      try {
        Call(shape.between - 1, Throw, shape);
      } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
      }
    }
    nanos = (ThreadNanos() - start) / throws;
  }
  // Not the fastest: in a virtual machine, the clock sometimes misses a part of a batch.
  std::ranges::sort(batches);
  shape.nanos = batches[2];
}

double MeasureOnThread(Shape shape) {
  Call(shape.above - 1, Measure, shape);
  return shape.nanos;
}

}  // namespace

int main(int argc, char** argv) {
#ifdef WITH_INIT
  if (!treefall::Init()) return 1;
#endif
  for (int i = 2; i < argc; ++i) {
    const std::string text = argv[i];
    const Shape shape{std::stoi(text), std::stoi(text.substr(text.find(':') + 1))};
    std::vector<std::future<double>> others(std::stoi(argv[1]) - 1);
    for (auto& other : others) other = std::async(std::launch::async, MeasureOnThread, shape);
    double total = MeasureOnThread(shape);
    for (auto& other : others) total += other.get();
    std::printf("%.0f\n", total / (others.size() + 1));
  }
}
