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
    kUnreachable,  // `text` says why. What was sent may have run.
    kCancelled,
  };

  Kind kind;
  std::string text;
  int code = 0;
};

// The HTTP port of one node, with connections that are kept open. Any thread may use it.
class HttpClient {
 public:
  // `options` must outlive it.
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

// The nodes of the URL. Any of them serves a statement on a Distributed table, and ClickHouse takes
// it to the shards. Any thread may call any method.
//
// A failure of the cluster is Unavailable, and no answer is ever partial. A clash of two inserts
// that each need a quorum is Aborted.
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
    // From 1. It is 0 until the node has answered.
    std::atomic<int> shard = 0;
    // It is from before 20.10.
    std::atomic<bool> is_old = false;
    // After a failure, it is left alone until then. An answer clears this.
    std::atomic<Clock::time_point> backoff_until;

    bool has_failed() const { return backoff_until.load().time_since_epoch().count() != 0; }
  };

  explicit Cluster(ClickHouseOptions options);

  const ClickHouseOptions& options() const { return options_; }
  std::deque<Node>& nodes() { return nodes_; }
  // Whether an insert waits for more than one replica.
  bool has_quorum() const { return quorum_ > 1; }
  // For this long after an insert, a replica outside its quorum may answer without it.
  std::chrono::seconds replica_lag() const { return std::chrono::seconds(exceeds_quorum_ ? 2 : 0); }
  // Whether a node has said that it lacks a table, since this was last asked.
  bool TakeLacksTables() { return lacks_tables_.exchange(false); }
  // The name of a table, for a statement.
  std::string Table(const std::string& name) const;
  // Where ZooKeeper has a shard's table.
  std::string PathOf(int shard, const std::string& table) const;

  // Asks `node` for its place and for the cluster's shape, and checks them against the URL.
  // FailedPrecondition if they do not fit.
  absl::Status Discover(Node& node);

  // It heeds an AbandonmentScope.
  absl::Status Query(const std::string& sql, Visitor visit,
                     std::chrono::seconds timeout = kQueryTimeout);
  // The first column of the last row, or 0.
  absl::StatusOr<uint64_t> QueryNumber(const std::string& sql);
  // `into` is a table and its columns. One that may be repeated is, until it works or time is up.
  absl::Status Insert(const std::string& into, std::string_view rows, bool may_retry);
  // For an INSERT that has a SELECT.
  absl::Status Run(const std::string& sql, bool may_retry);

  // On one node, which sees its own tables as they are.
  absl::Status QueryNode(Node& node, const std::string& sql, Visitor visit);
  absl::Status Tell(Node& node, const std::string& sql);
  // The same with a quorum, for an INSERT that may be repeated.
  absl::Status InsertOnNode(Node& node, const std::string& sql);
  // Calls `work` for each node that answers. It fails unless one of each shard does.
  absl::Status ForEachNode(absl::FunctionRef<absl::Status(Node&)> work);

  // A second of the shards' clocks before which no row will be `stored` any more in `reports` or
  // `facts`. It waits a few seconds at most for one that is later than `second`, and not at all
  // while a replica is silent.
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
  std::optional<std::string> newer_settings_;  // Those that every node has.
  std::atomic<int64_t> watermark_ = 0;
};

// Unix nanoseconds, made to rise with each call and to pass all that Witness has been shown.
// `count` of them in a row are the caller's.
uint64_t NextStamp(uint64_t count = 1);
void ObserveStamp(uint64_t stamp);
uint64_t Random();
int64_t ClockNanos();

// Sleeps, unless the call has been abandoned.
absl::Status Pause(Clock::duration time);

}  // namespace treefall::clickhouse
