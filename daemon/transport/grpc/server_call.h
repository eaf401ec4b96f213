// A blocking interface on top of gRPC's generic asynchronous API. Each call has a thread and a
// completion queue of its own, so a handler may block without holding up any other call.
#pragma once

#include <grpcpp/generic/async_generic_service.h>
#include <grpcpp/server_builder.h>

#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <string>

#include "absl/status/status.h"

namespace treefall::rpc {

// One incoming call, as a stream of raw messages in each direction. Only Cancel is thread-safe.
class ServerCall {
 public:
  // The path, such as "/treefall.v1.IngestService/Ingest".
  const std::string& method() const { return context_.method(); }
  std::string peer() const { return context_.peer(); }
  // Returns an empty string if the header is absent.
  std::string Header(const char* name) const;

  // These block, and return false once the stream has ended.
  bool Read(grpc::ByteBuffer& message);
  bool Write(const std::string& message);
  // Sets a last message, which is sent together with the status.
  void WriteWithStatus(const std::string& message);

  // Whether the call was cancelled, passed its deadline or lost its connection.
  bool IsCancelled();
  void Cancel() { context_.TryCancel(); }

 private:
  friend class CallThreads;

  // Sends the status and its v1::ErrorReason, and waits until gRPC is done with the call.
  void Finish(const absl::Status& status);
  // Waits for the only pending operation, and returns whether it succeeded.
  bool Await();

  grpc::CompletionQueue queue_;
  grpc::GenericServerContext context_;
  grpc::GenericServerAsyncReaderWriter stream_{&context_};
  grpc::ByteBuffer last_message_;
  // Its address is the tag of gRPC's notice that the call is over.
  bool is_done_ = false;
};

// Accepts the calls of every method that is not registered with gRPC, and runs `handler` for each.
// Idle threads wait for a call, and the last one to get a call first starts another thread.
class CallThreads {
 public:
  using Handler = std::function<absl::Status(ServerCall&)>;

  // Beyond `max_threads`, calls fail with OverloadedError.
  CallThreads(grpc::ServerBuilder& builder, int max_threads, Handler handler);

  // Call this once the server has started.
  void Start();
  // Waits for the threads to end. Call this once the server has shut down.
  void Stop();

 private:
  void Work();
  // These two require `mutex_`.
  void RequestCall();
  bool AddThread();

  const int max_threads_;
  const Handler handler_;
  grpc::AsyncGenericService service_;
  const std::unique_ptr<grpc::ServerCompletionQueue> new_calls_;
  std::mutex mutex_;
  std::condition_variable thread_ended_;
  int threads_ = 0;
  int idle_threads_ = 0;
  bool is_stopped_ = false;
};

}  // namespace treefall::rpc
