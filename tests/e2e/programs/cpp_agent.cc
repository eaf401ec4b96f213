// Uses the C++ agent in the scenario that its argument names.
#include <sys/wait.h>
#include <treefall/treefall.h>
#include <unistd.h>

#include <cstdio>
#include <stdexcept>
#include <string>
#include <thread>

namespace shop {

struct OutOfStock : std::runtime_error {
  using std::runtime_error::runtime_error;
};

[[gnu::noinline]] void Reserve(const std::string& sku) {
  throw OutOfStock("no " + sku + " left");  // thrown
}

[[gnu::noinline]] void Order(const std::string& sku) {
  try {
    Reserve(sku);
  } catch (const OutOfStock&) {
    std::throw_with_nested(std::logic_error("cannot order"));  // wrapped
  }
}

[[gnu::noinline]] int Descend(int depth) {
  volatile int kept = depth;
  return depth < 0 ? 0 : Descend(kept + 1) + kept;
}

[[gnu::noinline]] void FailInThreads() {
  treefall::ThreadGroup threads;
  threads.Spawn("tea", [] { Reserve("tea"); });
  threads.Spawn("fine", [] {});
  threads.Spawn("inner", [] {
    std::vector<std::future<void>> futures;
    // NOLINTNEXTLINE(bugprone-std-exception-baseclass)
    futures.push_back(std::async(std::launch::async, [] { throw 7; }));
    futures.push_back(std::async(std::launch::async, [] { Order("cup"); }));
    treefall::JoinAll(futures);
  });
  threads.Join("restocking");
}

void CaptureOne() {
  treefall::SetTag("api_token", "tok-4f9d8e7c6b5a");
  try {
    Order("postgres://shop:hunter2hunter2@db/tea");
  } catch (const std::exception& error) {
    std::puts(treefall::Capture(error, {{{"job", "nightly"}}}).value_or("").c_str());
  }
}

void CaptureGroupAndLeaves() {
  try {
    FailInThreads();
  } catch (treefall::ExceptionGroup& group) {
    group.AddCrossing("queue");
    group.AddFrame();  // added
    treefall::Capture(group);
    for (const treefall::Member& leaf : group.Leaves()) treefall::Capture(leaf);
  }
}

// Prints how many of the reports were kept.
void Flood(int count) {
  int kept = 0;
  for (int i = 0; i < count; ++i) {
    try {
      Reserve(std::to_string(getpid() + i));
    } catch (...) {
      kept += treefall::Capture() ? 1 : 0;
    }
  }
  std::printf("%d\n", kept);
}

void Run(const std::string& scenario) {
  if (scenario == "capture") CaptureOne();
  if (scenario == "group") CaptureGroupAndLeaves();
  if (scenario == "uncaught") Order("tea");
  if (scenario == "uncaught-on-thread") std::thread([] { Reserve("tea"); }).join();
  if (scenario == "overflow-on-thread") std::thread([] { std::printf("%d", Descend(0)); }).join();
  if (scenario == "terminate") std::terminate();
  if (scenario == "hang") std::getchar();
  if (scenario == "twice") {
    try {
      Reserve("tea");
    } catch (...) {
      treefall::Capture();
      throw;
    }
  }
  if (scenario == "fork") {
    CaptureOne();
    if (fork() == 0) {
      CaptureOne();
      _exit(0);
    }
    wait(nullptr);
  }
  if (scenario == "large") {
    std::vector<treefall::Failure> failures;
    for (int i = 0; i < 10'000; ++i) {
      try {
        Reserve(std::to_string(i));
      } catch (...) {
        failures.emplace_back(std::current_exception());
      }
    }
    treefall::Capture(treefall::ExceptionGroup("many", std::move(failures)));
  }
}

}  // namespace shop

int main(int argc, char** argv) {
  const std::string scenario = argc > 1 ? argv[1] : "";
  if (scenario == "capture" && treefall::Capture(std::runtime_error("before Init"))) return 3;
  treefall::Options options{.release = "1.4.2", .tags = {{"region", "eu"}}};
  if (scenario == "hang") options.hang_after = std::chrono::milliseconds(100);
  if (!treefall::Init(options)) return 4;
  if (treefall::Capture()) return 5;
  if (scenario == "flood") {
    shop::Flood(std::stoi(argv[2]));
    return 0;
  }
  shop::Run(scenario);
  return treefall::Flush(std::chrono::seconds(60)) ? 0 : 6;
}
