#include "daemon/transport/grpc/call_limits.h"

#include <gtest/gtest.h>

#include <atomic>
#include <latch>
#include <thread>

namespace treefall {
namespace {

TEST(CallGateTest, ClosingRefusesNewCallsAndWaitsForRunningOnes) {
  CallGate gate;
  std::latch entered(1);
  std::atomic<bool> finished = false;
  const std::jthread caller([&] {
    const absl::Status status = gate.Run([&] {
      entered.count_down();
      // Keep running until the gate has refused another call.
      while (!absl::IsUnavailable(gate.Run([] { return absl::OkStatus(); }))) {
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
