// Plays the couriers of a fleet against a daemon on loopback, and prints the seconds that it took.
//
//   fleet_load PORT REPORTS DAYS PER_SECOND LEAN
//
// The reports' times are spread over the last DAYS, or with 0 are now. A PER_SECOND of 0 is no
// limit. With a LEAN of 1, reports have no locals, and with no limit the requests are few and as
// large as a courier makes them.
#include <grpcpp/grpcpp.h>

#include <atomic>
#include <cstdio>
#include <thread>

#include "absl/synchronization/mutex.h"
#include "tests/bench/fleet_model.h"
#include "treefall/v1/ingest.grpc.pb.h"

namespace treefall {
namespace {

using std::chrono::system_clock;

struct Plan {
  std::string address;
  int64_t reports;
  int64_t days;
  int64_t per_second;
  bool is_lean;
};

// Returns whether all of it was stored. Like a courier, it comes back when it is told to.
bool Send(v1::IngestService::Stub& stub, const v1::IngestRequest& request) {
  for (;; std::this_thread::sleep_for(std::chrono::milliseconds(50))) {
    grpc::ClientContext context;
    v1::IngestResponse response;
    const grpc::Status status = stub.Ingest(&context, request, &response);
    if (status.error_code() == grpc::RESOURCE_EXHAUSTED) continue;
    return status.ok() && std::ranges::all_of(response.results(), [](const auto& result) {
             return result.outcome() == v1::IngestResult::OUTCOME_STORED;
           });
  }
}

std::unique_ptr<v1::IngestService::Stub> Connect(const std::string& address) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  return v1::IngestService::NewStub(
      grpc::CreateCustomChannel(address, grpc::InsecureChannelCredentials(), arguments));
}

bool Play(const Plan& plan) {
  const FleetModel model(/*has_locals=*/!plan.is_lean);
  const bool is_bulk = plan.is_lean && plan.per_second == 0;
  const int in_request = is_bulk ? 2000 : 50;
  std::atomic<bool> is_fine = Send(*Connect(plan.address), model.sources());
  const auto start = system_clock::now();
  const std::chrono::nanoseconds span = std::chrono::days(plan.days);
  const int64_t step = span.count() / plan.reports;
  std::atomic<int64_t> next = 0;
  const auto be_courier = [&] {
    FleetModel::Random random(std::random_device{}());
    const auto stub = Connect(plan.address);
    while (is_fine) {
      const int64_t first = next.fetch_add(in_request);
      if (first >= plan.reports) return;
      if (plan.per_second > 0) {
        std::this_thread::sleep_until(
            start + std::chrono::microseconds(first * 1'000'000 / plan.per_second));
      }
      const auto time = (plan.days > 0 ? start - span : system_clock::now()).time_since_epoch();
      v1::IngestRequest request;
      *v1::IngestRequest::GetReflection()->MutableUnknownFields(&request)->AddLengthDelimited(
          v1::IngestRequest::kBatchesFieldNumber) =
          model.Batch(in_request, time.count() + first * step, step, random);
      if (!Send(*stub, request)) is_fine = false;
    }
  };
  std::vector<std::jthread> couriers(is_bulk ? 12 : 64);
  for (std::jthread& courier : couriers) courier = std::jthread(be_courier);
  couriers.clear();
  std::printf("%f\n", std::chrono::duration<double>(system_clock::now() - start).count());
  return is_fine;
}

}  // namespace
}  // namespace treefall

int main(int argc, char** argv) {
  if (argc != 6) return 2;
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  const auto number = [&](int at) { return std::strtoll(argv[at], nullptr, 10); };
  const bool is_fine = treefall::Play(
      {std::string("127.0.0.1:") + argv[1], number(2), number(3), number(4), number(5) != 0});
  return is_fine ? 0 : 1;
}
