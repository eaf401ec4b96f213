// Measures the cost of adding a frame or a crossing to a treefall::ExceptionGroup, by group size.
#include <benchmark/benchmark.h>
#include <treefall/treefall.h>

namespace {

void AddToGroup(benchmark::State& state) {
  constexpr int kSteps = 100;
  const std::vector<treefall::Failure> members(state.range(0), std::make_exception_ptr(1));
  const treefall::ExceptionGroup blank("g", members);
  while (state.KeepRunningBatch(2 * kSteps)) {
    treefall::ExceptionGroup group = blank;
    for (int step = 0; step < kSteps; ++step) {
      group.AddFrame("serve", "server.cc", step);
      group.AddCrossing("worker");
    }
  }
}
BENCHMARK(AddToGroup)->RangeMultiplier(10)->Range(1, 100'000);

}  // namespace

BENCHMARK_MAIN();
