// The connection to the nodes of a ClickHouse cluster, over HTTP.
#pragma once

#include <atomic>
#include <chrono>
#include <deque>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "storage/clickhouse/db/options.h"
#include "storage/clickhouse/db/sql.h"

namespace treefall::clickhouse {

using Clock = std::chrono::steady_clock;

struct Reply {
  enum class Kind {
    kOk,
    kRefused,      // `text` is ClickHouse's error, with its `code`.
    kUnreachable,  // `text` says why. The statement may still have run.
    kCancelled,
  };

  Kind kind;
  std::string text;
  int code = 0;
};

// An HTTP client for one node, which keeps its connections open. Thread-safe.
class HttpClient {
 public:
  // `options` must outlive the client.
  HttpClient(const std::string& address, const ClickHouseOptions& options);
  HttpClient(const HttpClient&) = delete;
  HttpClient& operator=(const HttpClient&) = delete;
  ~HttpClient();

  Reply Post(const std::string& parameters, std::string_view body, std::chrono::seconds timeout,
             bool is_cancellable, bool may_retry);

 private:
  void* TakeHandle();

  const std::string url_;
  const ClickHouseOptions& options_;
  std::mutex mutex_;
  std::vector<void*> idle_;
};

std::string UrlEncoded(std::string_view text);

// Sends statements to the nodes of the URL. Any node can serve a Distributed table. Thread-safe.
//
// A failure of the cluster is Unavailable, and no answer is ever partial. A conflict between two
// inserts that each need a quorum is Aborted.
class Cluster {
 public:
  using Visitor = absl::FunctionRef<void(Row&)>;

  // The short timeout is for inserts, and for queries that other threads queue behind.
  static constexpr std::chrono::seconds kQueryTimeout{300}, kShortTimeout{30};

  struct Node {
    Node(const std::string& host, const ClickHouseOptions& options)
        : address(host), http(host, options) {}

    const std::string address;
    HttpClient http;
    std::atomic<int> shard = 0;        // From 1, or 0 until the node has answered.
    std::atomic<bool> is_old = false;  // Whether its version is before 20.10.
    // After a failure, the node is avoided until this time. A successful answer clears it.
    std::atomic<Clock::time_point> backoff_until;

    bool has_failed() const { return backoff_until.load().time_since_epoch().count() != 0; }
  };

  explicit Cluster(ClickHouseOptions options);

  const ClickHouseOptions& options() const { return options_; }
  std::deque<Node>& nodes() { return nodes_; }
  // Whether an insert waits for more than one replica.
  bool has_quorum() const { return quorum_ > 1; }
  // For this long after an insert, a replica outside the quorum may answer without the new rows.
  std::chrono::seconds replica_lag() const { return std::chrono::seconds(exceeds_quorum_ ? 2 : 0); }
  // Whether any node has reported a missing table since the last call.
  bool TakeLacksTables() { return lacks_tables_.exchange(false); }
  // Returns the table's name, qualified with the database.
  std::string Table(const std::string& name) const;
  // Returns the ZooKeeper path of a shard's table.
  std::string PathOf(int shard, const std::string& table) const;

  // Reads the node's shard and the cluster's layout. FailedPrecondition if they do not fit the URL.
  absl::Status Discover(Node& node);

  // Runs on any node, and stops early if the thread's CancellationScope is cancelled.
  absl::Status Query(const std::string& sql, Visitor visit,
                     std::chrono::seconds timeout = kQueryTimeout);
  // Returns the first column of the last row, or 0.
  absl::StatusOr<uint64_t> QueryNumber(const std::string& sql);
  // `into` is a table and its columns. With `may_retry`, retries until it succeeds or times out.
  absl::Status Insert(const std::string& into, std::string_view rows, bool may_retry);
  // Runs an INSERT ... SELECT.
  absl::Status Run(const std::string& sql, bool may_retry);

  // These run on one node, with no quorum. DeadlineExceeded if the node does not answer.
  absl::Status QueryNode(Node& node, const std::string& sql, Visitor visit);
  absl::Status RunOnNode(Node& node, const std::string& sql);
  // Runs an INSERT on one node, with a quorum. It must be safe to retry.
  absl::Status InsertOnNode(Node& node, const std::string& sql);
  // Calls `work` for each node that answers. Fails unless a node of every shard answers.
  absl::Status ForEachNode(absl::FunctionRef<absl::Status(Node&)> work);

  // Returns a second, by the shards' clocks, before which no more reports or facts will be stored.
  // Waits up to a few seconds for the result to pass `second`, unless a replica is unreachable.
  absl::StatusOr<int64_t> Watermark(int64_t second = -1);

 private:
  struct Request {
    std::string parameters;
    std::string_view body;
    std::chrono::seconds timeout;
    bool may_retry;
    bool is_cancellable;
  };

  Reply Send(Node& node, const Request& request);
  Node& NextNode();
  absl::StatusOr<std::string> SendToAny(const Request& request);
  std::string Settings() const;
  absl::StatusOr<int64_t> WatermarkOf(Node& node);

  const ClickHouseOptions options_;
  std::deque<Node> nodes_;
  std::atomic<size_t> next_node_;
  std::atomic<int> shards_ = 0, quorum_ = 1;
  std::atomic<bool> exceeds_quorum_ = false, lacks_tables_ = false;
  mutable std::mutex mutex_;
  std::optional<std::string> newer_settings_;  // Those that every node supports.
  std::atomic<int64_t> watermark_ = 0;
};

// A logical clock in Unix nanoseconds. Each result is greater than all earlier ones, and than all
// stamps passed to ObserveStamp. The caller gets `count` consecutive values.
uint64_t NextStamp(uint64_t count = 1);
void ObserveStamp(uint64_t stamp);
uint64_t Random();
int64_t ClockNanos();

// Sleeps, or fails at once if the call has been cancelled.
absl::Status Pause(Clock::duration time);

}  // namespace treefall::clickhouse
