#include "daemon/transport/grpc/call_gate.h"

#include <gtest/gtest.h>

#include <atomic>
#include <latch>
#include <thread>

namespace treefall {
namespace {

TEST(CallGateTest, ClosingRefusesNewCallsAndWaitsForThoseInside) {
  CallGate gate;
  std::latch entered(1);
  std::atomic<bool> finished = false;
  const std::jthread caller([&] {
    const absl::Status status = gate.Pass([&] {
      entered.count_down();
      // It stays inside until it has seen the gate refuse a call.
      while (!absl::IsUnavailable(gate.Pass([] { return absl::OkStatus(); }))) {
        std::this_thread::yield();
      }
      finished = true;
      return absl::NotFoundError("its own answer");
    });
    EXPECT_TRUE(absl::IsNotFound(status));
  });
  entered.wait();
  gate.Close(std::chrono::minutes(2));
  EXPECT_TRUE(finished);
}

}  // namespace
}  // namespace treefall
