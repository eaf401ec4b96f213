// Simulates a fleet's couriers sending to a daemon on loopback, and prints the elapsed seconds.
//
//   fleet_load PORT REPORTS DAYS PER_SECOND LEAN
//
// DAYS:       The reports' times are spread over this many past days. With 0, all are current.
// PER_SECOND: The rate limit, in reports. 0 means no limit.
// LEAN:       With 1, reports have no locals. If there is also no rate limit, they are sent in
//             fewer requests, each as large as a courier's largest.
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

struct LoadOptions {
  std::string address;
  int64_t reports;
  int64_t days;
  int64_t per_second;
  bool is_lean;
};

// Returns whether every report was stored. Like a courier, retries while the daemon is overloaded.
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

bool RunLoad(const LoadOptions& options) {
  const FleetModel model(/*has_locals=*/!options.is_lean);
  const bool is_bulk = options.is_lean && options.per_second == 0;
  const int reports_per_request = is_bulk ? 2000 : 50;
  std::atomic<bool> all_stored = Send(*Connect(options.address), model.sources());
  const auto start = system_clock::now();
  const std::chrono::nanoseconds span = std::chrono::days(options.days);
  const int64_t step = span.count() / options.reports;
  std::atomic<int64_t> next = 0;
  const auto run_courier = [&] {
    FleetModel::Random random(std::random_device{}());
    const auto stub = Connect(options.address);
    while (all_stored) {
      const int64_t first = next.fetch_add(reports_per_request);
      if (first >= options.reports) return;
      if (options.per_second > 0) {
        std::this_thread::sleep_until(
            start + std::chrono::microseconds(first * 1'000'000 / options.per_second));
      }
      const auto time = (options.days > 0 ? start - span : system_clock::now()).time_since_epoch();
      v1::IngestRequest request;
      *v1::IngestRequest::GetReflection()->MutableUnknownFields(&request)->AddLengthDelimited(
          v1::IngestRequest::kBatchesFieldNumber) =
          model.Batch(reports_per_request, time.count() + first * step, step, random);
      if (!Send(*stub, request)) all_stored = false;
    }
  };
  std::vector<std::jthread> couriers(is_bulk ? 12 : 64);
  for (std::jthread& courier : couriers) courier = std::jthread(run_courier);
  couriers.clear();
  std::printf("%f\n", std::chrono::duration<double>(system_clock::now() - start).count());
  return all_stored;
}

}  // namespace
}  // namespace treefall

int main(int argc, char** argv) {
  if (argc != 6) return 2;
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  const auto number = [&](int index) { return std::strtoll(argv[index], nullptr, 10); };
  const bool all_stored = treefall::RunLoad(
      {std::string("127.0.0.1:") + argv[1], number(2), number(3), number(4), number(5) != 0});
  return all_stored ? 0 : 1;
}
