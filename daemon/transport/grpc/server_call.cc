#include "daemon/transport/grpc/server_call.h"

#include <spdlog/spdlog.h>

#include <protozero/pbf_writer.hpp>
#include <system_error>
#include <thread>

#include "absl/strings/cord.h"
#include "common/exceptions.h"
#include "daemon/service/limits/errors.h"
#include "daemon/service/query/parser.h"
#include "daemon/transport/grpc/method_runner.h"

namespace treefall::rpc {
namespace {

constexpr int kMaxIdleThreads = 16;

// Encodes a google.rpc.Status with a RetryInfo, without which OpenTelemetry's exporters do not
// retry.
std::string RetryDetails(const absl::Status& status, int seconds) {
  std::string any, details;
  protozero::pbf_writer(any).add_string(1, "type.googleapis.com/google.rpc.RetryInfo");
  protozero::pbf_writer(any).add_message(2, EncodeRetryInfo(seconds));
  protozero::pbf_writer(details).add_int32(1, status.raw_code());
  protozero::pbf_writer(details).add_string(2, std::string(status.message()));
  protozero::pbf_writer(details).add_message(3, any);
  return details;
}

grpc::Status ToGrpc(const absl::Status& status) {
  if (absl::IsInternal(status) || absl::IsDataLoss(status)) {
    spdlog::error("{}", std::string(status.message()));
  }
  std::string details(status.GetPayload(std::string(kQueryErrorPayload)).value_or(absl::Cord()));
  if (const std::optional<int> seconds = RetrySecondsOf(status))
    details = RetryDetails(status, *seconds);
  return {static_cast<grpc::StatusCode>(status.code()), std::string(status.message()), details};
}

grpc::ByteBuffer BufferOf(const std::string& message) {
  const grpc::Slice bytes(message);
  return {&bytes, 1};
}

}  // namespace

std::string ServerCall::Header(const char* name) const {
  const auto found = context_.client_metadata().find(name);
  return found != context_.client_metadata().end()
             ? std::string(found->second.data(), found->second.size())
             : "";
}

bool ServerCall::Read(grpc::ByteBuffer& message) {
  stream_.Read(&message, this);
  return Await();
}

bool ServerCall::Write(const std::string& message) {
  stream_.Write(BufferOf(message), this);
  return Await();
}

void ServerCall::WriteWithStatus(const std::string& message) { last_message_ = BufferOf(message); }

bool ServerCall::IsCancelled() {
  // Before Finish, the call can be over only because it was cancelled.
  void* tag = nullptr;
  bool ok = false;
  is_done_ = is_done_ || queue_.AsyncNext(&tag, &ok, gpr_time_0(GPR_CLOCK_MONOTONIC)) ==
                             grpc::CompletionQueue::GOT_EVENT;
  return is_done_;
}

bool ServerCall::Await() {
  void* tag = nullptr;
  bool ok = false;
  while (queue_.Next(&tag, &ok) && tag == &is_done_) is_done_ = true;
  return ok;
}

void ServerCall::Finish(const absl::Status& status) {
  context_.AddTrailingMetadata("treefall-reason", v1::ErrorReason_Name(ReasonOf(status)));
  if (last_message_.Valid()) {
    stream_.WriteAndFinish(last_message_, {}, ToGrpc(status), this);
  } else {
    stream_.Finish(ToGrpc(status), this);
  }
  Await();
  void* tag = nullptr;
  bool ok = false;
  if (!is_done_) queue_.Next(&tag, &ok);
}

CallThreads::CallThreads(grpc::ServerBuilder& builder, int max_threads, Handler handler)
    : max_threads_(max_threads),
      handler_(std::move(handler)),
      new_calls_(builder.AddCompletionQueue()) {
  builder.RegisterAsyncGenericService(&service_);
}

void CallThreads::Start() {
  const std::lock_guard lock(mutex_);
  RequestCall();
  if (!AddThread()) spdlog::error("cannot start a thread for gRPC");
}

void CallThreads::Stop() {
  std::unique_lock lock(mutex_);
  is_stopped_ = true;
  new_calls_->Shutdown();
  thread_ended_.wait(lock, [this] { return threads_ == 0; });
}

void CallThreads::RequestCall() {
  if (is_stopped_) return;
  auto* call = new ServerCall;  // The thread that receives this tag owns the call.
  call->context_.AsyncNotifyWhenDone(&call->is_done_);
  service_.RequestCall(&call->context_, &call->stream_, &call->queue_, new_calls_.get(), call);
}

bool CallThreads::AddThread() try {
  if (threads_ == max_threads_) return false;
  std::thread(&CallThreads::Work, this).detach();
  ++threads_;
  ++idle_threads_;
  return true;
} catch (const std::system_error&) {
  return false;
}

void CallThreads::Work() {
  std::unique_lock lock(mutex_, std::defer_lock);
  void* tag = nullptr;
  bool has_call = false;  // False when the server shuts down.
  while (new_calls_->Next(&tag, &has_call)) {
    std::unique_ptr<ServerCall> call(static_cast<ServerCall*>(tag));
    // The lock also orders every use of `call` after its construction in a way that TSan can see.
    lock.lock();
    if (!has_call) {
      lock.unlock();
      continue;
    }
    RequestCall();
    const bool may_block = --idle_threads_ > 0 || AddThread();
    lock.unlock();
    call->Finish(may_block ? CatchExceptions([&] { return handler_(*call); })
                           : OverloadedError("the daemon is busy; send it again later"));
    call.reset();
    lock.lock();
    if (idle_threads_ >= kMaxIdleThreads) break;
    ++idle_threads_;
    lock.unlock();
  }
  if (!lock) lock.lock();
  --threads_;
  thread_ended_.notify_all();
}

}  // namespace treefall::rpc
