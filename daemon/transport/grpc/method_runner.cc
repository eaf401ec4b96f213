#include "daemon/transport/grpc/method_runner.h"

#include <protozero/pbf_writer.hpp>

#include "common/status_macros.h"

namespace treefall::rpc {
namespace {

constexpr size_t kQueryBudgetBytes = size_t{32} << 20;
constexpr size_t kMaxQueryRequestBytes = size_t{4} << 20;

}  // namespace

MethodRunner::MethodRunner(const Services& services)
    : services_(services),
      query_admission_(kQueryBudgetBytes, kMaxQueryRequestBytes, services.metrics) {
  for (const Method& method : AllMethods()) {
    methods_.emplace("/" + method.service + "/" + method.name, method);
  }
}

absl::Status MethodRunner::Run(const Method& method, const Grant& grant, std::string project_header,
                               Reader read, Sender send) {
  bool has_run = false;
  absl::Status status = LimitFor(method).Run(grant.hash, [&]() -> absl::Status {
    has_run = true;
    const bool is_intake = method.kind == Method::Kind::kIntake;
    Admission::Reservation reservation(is_intake ? services_.admission : query_admission_);
    TREEFALL_ASSIGN(const std::string request, read(reservation));
    return method.handler(request,
                          {services_, grant, reservation, std::move(project_header), send});
  });
  if (!has_run) ++services_.metrics.requests_busy;
  return status;
}

ConcurrencyLimit& MethodRunner::LimitFor(const Method& method) {
  if (method.kind == Method::Kind::kIntake) return intake_limit_;
  if (method.permission != Permission::kRead) return admin_limit_;
  return method.kind == Method::Kind::kStream ? tail_limit_ : query_limit_;
}

std::string EncodeRetryInfo(int seconds) {
  std::string delay, info;
  protozero::pbf_writer(delay).add_int64(1, seconds);
  protozero::pbf_writer(info).add_message(1, delay);
  return info;
}

}  // namespace treefall::rpc
