#include "storage/clickhouse/db/cluster.h"

#include <algorithm>
#include <map>
#include <random>
#include <set>
#include <thread>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "common/status_macros.h"
#include "storage/model/cancellation.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

using std::chrono::milliseconds;
using std::chrono::seconds;

constexpr seconds kSystemQueryTimeout(10), kLongTimeout(3600);
constexpr seconds kProbeTimeout(2), kBackoff(10), kMaxConflictWait(15), kMaxWatermarkWait(4);
// An insert that a node was running when it stopped answering ends within this.
constexpr int64_t kSilentNodeSeconds = 10;

// ClickHouse's error codes.
constexpr int kQuorumConflicts[] = {286 /* the quorum of the insert before */,
                                    289 /* a replica behind */, 369 /* all behind */};
constexpr int kConnectionErrors[] = {32, 209, 210, 225, 242, 319, 999};
constexpr int kNoTables[] = {60, 81};
constexpr int kNotAllowed[] = {164, 192, 193, 194, 195, 497, 516};
constexpr int kNoReplica = 279, kTooFewReplicas = 285;

// All exist since 18.16. The first keeps an error from arriving after "200 OK" and some rows.
constexpr char kSettings[] =
    "wait_end_of_query=1&default_format=RowBinary&skip_unavailable_shards=0"
    "&insert_distributed_sync=1&insert_deduplicate=0&connect_timeout_with_failover_ms=1000"
    "&max_query_size=268435456&max_bytes_before_external_group_by=2000000000"
    "&min_compress_block_size=8192&log_queries=0";

// Settings of later versions that must be 0. Only serial quorums show whether a row has reached a
// quorum, and a row must be written while its INSERT runs, on the shard that its key selects.
std::vector<std::string> NewerSettings() {
  return {"insert_quorum_parallel", "async_insert", "max_partitions_per_insert_block",
          "parallel_distributed_insert_select"};
}

std::atomic<uint64_t> last_stamp = 0;

bool HasCode(int code, std::span<const int> codes) { return std::ranges::count(codes, code) > 0; }

absl::Status StatusOfReply(const Reply& reply, const std::string& address) {
  if (reply.kind == Reply::Kind::kOk) return absl::OkStatus();
  if (reply.kind == Reply::Kind::kCancelled) return Cancelled();
  if (reply.kind == Reply::Kind::kUnreachable) {
    return absl::UnavailableError(
        absl::StrCat("ClickHouse does not answer at ", address, " (", reply.text, ")"));
  }
  const std::string message = absl::StrCat("ClickHouse at ", address, " says: ", reply.text);
  if (HasCode(reply.code, kNotAllowed)) {
    return absl::FailedPreconditionError(message +
                                         "; check clickhouse-user and clickhouse-password");
  }
  if (HasCode(reply.code, kQuorumConflicts)) return absl::AbortedError(message);
  if (reply.code == kNoReplica) return absl::UnavailableError("a shard is down. " + message);
  if (reply.code == kTooFewReplicas) {
    return absl::UnavailableError("a shard has too few replicas for a quorum. " + message);
  }
  return absl::UnavailableError(message);
}

absl::Status VisitRows(const std::string& answer, Cluster::Visitor visit) {
  Row row(answer);
  while (row.has_more()) visit(row);
  return row.is_short() ? absl::UnavailableError("ClickHouse's answer was cut short")
                        : absl::OkStatus();
}

}  // namespace

Cluster::Cluster(ClickHouseOptions options) : options_(std::move(options)), next_node_(Random()) {
  for (const std::string& host : options_.hosts) nodes_.emplace_back(host, options_);
}

std::string Cluster::Table(const std::string& name) const {
  return absl::StrCat("`", options_.database, "`.", name);
}

std::string Cluster::PathOf(int shard, const std::string& table) const {
  return absl::StrCat("/treefall/", options_.cluster, "/", options_.database, "/", shard, "/",
                      table);
}

absl::Status Cluster::Discover(Node& node) {
  if (node.shard != 0) return absl::OkStatus();
  std::map<int, int> replicas;
  std::set<int> local_shards;  // Old ClickHouse calls all replicas of its shard local.
  size_t size = 0;
  const std::string sql =
      "SELECT toUInt64(shard_num), toUInt64(is_local) FROM system.clusters WHERE cluster = " +
      Quoted(options_.cluster);
  TREEFALL_TRY(QueryNode(node, sql, [&](Row& row) {
    const int shard = static_cast<int>(row.Number());
    if (row.Number() != 0) local_shards.insert(shard);
    ++replicas[shard];
    ++size;
  }));
  const auto mismatch = [&](const auto&... cause) {
    return absl::FailedPreconditionError(absl::StrCat("the cluster ", options_.cluster, ", as ",
                                                      node.address, " has it, ", cause...));
  };
  if (size == 0) return mismatch("does not exist; name one of its remote_servers");
  if (size != nodes_.size()) {
    return mismatch("has ", size, " nodes, and the URL names ", nodes_.size(), "; name them all");
  }
  if (local_shards.size() != 1)
    return mismatch("must have that node in one shard, with no default_database");
  const auto [smallest, largest] =
      std::ranges::minmax_element(replicas, {}, [](const auto& shard) { return shard.second; });
  if (largest->second > 1 && !options_.is_replicated) {
    return mismatch("has replicas; add &replicated=true to the URL");
  }
  if (smallest->second == 1 && largest->second > 1) {
    return mismatch("has shards with replicas and one without; give each at least two");
  }
  const int shard = *local_shards.begin();
  const auto is_same_shard = [&](const Node& other) {
    return &other != &node && other.shard == shard;
  };
  if (std::ranges::count_if(nodes_, is_same_shard) >= replicas[shard]) {
    return mismatch("has the same node under two names of the URL; name each once");
  }
  std::string newer;
  TREEFALL_TRY(QueryNode(node,
                         "SELECT name FROM system.settings WHERE " + In("name", NewerSettings()),
                         [&](Row& row) { absl::StrAppend(&newer, "&", row.Text(), "=0"); }));
  node.is_old = !absl::StrContains(newer, "insert_quorum_parallel");
  if (const std::lock_guard lock(mutex_);
      !newer_settings_ || newer.size() < newer_settings_->size()) {
    newer_settings_ = newer;
  }
  shards_ = static_cast<int>(replicas.size());
  quorum_ = smallest->second / 2 + 1;
  exceeds_quorum_ = largest->second > quorum_;
  node.shard = shard;
  return absl::OkStatus();
}

std::string Cluster::Settings() const {
  const std::lock_guard lock(mutex_);
  std::string settings = newer_settings_.value_or("");
  if (has_quorum()) {
    absl::StrAppend(&settings, "&insert_quorum=", quorum_.load(),
                    "&insert_quorum_timeout=5000&select_sequential_consistency=1");
    // Sequential consistency checks only the last part, which a replica may fetch before others.
    absl::StrAppend(&settings, "&fallback_to_stale_replicas_for_distributed_queries=0",
                    "&max_replica_delay_for_distributed_queries=", exceeds_quorum_ ? 1 : 5);
  }
  return settings;
}

Reply Cluster::Send(Node& node, const Request& request) {
  if (request.is_cancellable && CancellationScope::IsCancelled()) return {Reply::Kind::kCancelled};
  const std::string id = absl::StrCat("treefall-", absl::Hex(Random()));
  Reply reply =
      node.http.Post(absl::StrCat(kSettings, "&query_id=", id, request.parameters), request.body,
                     request.timeout, request.is_cancellable, request.may_retry);
  if (HasCode(reply.code, kNoTables)) {
    lacks_tables_ = true;
    node.backoff_until = Clock::now();  // A migration must still reach it.
  }
  if (reply.kind == Reply::Kind::kUnreachable) node.backoff_until = Clock::now() + kBackoff;
  if (reply.kind == Reply::Kind::kOk) node.backoff_until = Clock::time_point();
  if (reply.kind == Reply::Kind::kCancelled) {
    node.http.Post("", "KILL QUERY WHERE query_id = " + Quoted(id) + " ASYNC", seconds(1), false,
                   true);
  }
  return reply;
}

// Takes the healthy nodes in turn. If there is none, takes the one whose backoff ends first.
Cluster::Node& Cluster::NextNode() {
  for (size_t tried = 0; tried < nodes_.size(); ++tried) {
    Node& node = nodes_[next_node_++ % nodes_.size()];
    if (!node.has_failed()) return node;
  }
  return *std::ranges::min_element(nodes_, {},
                                   [](const Node& node) { return node.backoff_until.load(); });
}

absl::StatusOr<std::string> Cluster::SendToAny(const Request& request) {
  const Clock::time_point deadline = Clock::now() + kMaxConflictWait;
  absl::Status failure;
  for (size_t failures = 0, conflicts = 0; failures < nodes_.size() + 1;) {
    Node& node = NextNode();
    Reply reply = Send(node, request);
    if (reply.kind == Reply::Kind::kOk) return std::move(reply.text);
    failure = StatusOfReply(reply, node.address);
    const bool is_broken = reply.kind == Reply::Kind::kUnreachable ||
                           HasCode(reply.code, kConnectionErrors) || HasCode(reply.code, kNoTables);
    // The caller can find out what is left to do, and retry that on another node.
    if (!request.may_retry && is_broken) return absl::AbortedError(failure.message());
    if (!request.may_retry || !(is_broken || absl::IsAborted(failure))) return failure;
    if (Clock::now() > deadline && !is_broken) break;
    if (is_broken) {
      ++failures;
    } else {
      std::this_thread::sleep_for(
          milliseconds(1 + Random() % std::min<size_t>(++conflicts * 10, 200)));
    }
  }
  return absl::UnavailableError(failure.message());
}

absl::Status Cluster::Query(const std::string& sql, Visitor visit, seconds timeout) {
  TREEFALL_ASSIGN(const std::string answer, SendToAny({Settings(), sql, timeout, true, true}));
  return VisitRows(answer, visit);
}

absl::StatusOr<uint64_t> Cluster::QueryNumber(const std::string& sql) {
  uint64_t number = 0;
  TREEFALL_TRY(Query(sql, [&](Row& row) { number = row.Number(); }));
  return number;
}

absl::Status Cluster::Insert(const std::string& into, std::string_view rows, bool may_retry) {
  if (rows.empty()) return absl::OkStatus();
  const std::string sql = "INSERT INTO " + into + " FORMAT RowBinary";
  return SendToAny(
             {Settings() + "&query=" + UrlEncoded(sql), rows, kShortTimeout, may_retry, false})
      .status();
}

absl::Status Cluster::Run(const std::string& sql, bool may_retry) {
  return SendToAny({Settings(), sql, kLongTimeout, may_retry, true}).status();
}

absl::Status Cluster::QueryNode(Node& node, const std::string& sql, Visitor visit) {
  const bool is_system_query = sql.find(" FROM system.") != std::string::npos;
  const seconds timeout = !is_system_query    ? kLongTimeout
                          : node.has_failed() ? kProbeTimeout
                                              : kSystemQueryTimeout;
  const Reply reply = Send(node, {"", sql, timeout, true, true});
  // DeadlineExceeded is the only code for which ForEachNode skips a node.
  if (reply.kind == Reply::Kind::kUnreachable) {
    return absl::DeadlineExceededError(StatusOfReply(reply, node.address).message());
  }
  TREEFALL_TRY(StatusOfReply(reply, node.address));
  return VisitRows(reply.text, visit);
}

absl::Status Cluster::RunOnNode(Node& node, const std::string& sql) {
  return QueryNode(node, sql, [](Row& row) { row.Bytes(); });
}

absl::Status Cluster::InsertOnNode(Node& node, const std::string& sql) {
  absl::Status status = absl::AbortedError("");
  for (const Clock::time_point deadline = Clock::now() + kMaxConflictWait;
       absl::IsAborted(status) && Clock::now() < deadline;) {
    status = StatusOfReply(Send(node, {Settings(), sql, kQueryTimeout, true, true}), node.address);
    if (absl::IsAborted(status)) TREEFALL_TRY(Pause(milliseconds(Random() % 100)));
  }
  return status;
}

absl::Status Cluster::ForEachNode(absl::FunctionRef<absl::Status(Node&)> work) {
  std::set<int> shards;
  std::vector<std::string> errors;
  std::vector<std::pair<Node*, bool>> order;  // Nodes that are backed off come last.
  for (Node& node : nodes_) {
    const bool is_backed_off = node.backoff_until.load() > Clock::now();
    order.emplace(is_backed_off ? order.end() : order.begin(), &node, is_backed_off);
  }
  for (const auto& [each, is_backed_off] : order) {
    Node& node = *each;
    if (is_backed_off && !shards.empty() && std::ssize(shards) == shards_) break;
    absl::Status status = Discover(node);
    if (status.ok()) status = work(node);
    if (absl::IsDeadlineExceeded(status)) {
      errors.emplace_back(status.message());
      continue;
    }
    TREEFALL_TRY(status);
    shards.insert(node.shard);
  }
  if (!shards.empty() && std::ssize(shards) == shards_) return absl::OkStatus();
  return absl::UnavailableError((shards.empty() ? "" : "a shard is down. ") +
                                absl::StrJoin(errors, "; "));
}

// A shard stamps a row while the INSERT runs there, so the oldest running INSERT sets the bound.
absl::StatusOr<int64_t> Cluster::WatermarkOf(Node& node) {
  const std::string inserts =
      absl::StrCat("^INSERT INTO\\s+`?", options_.database, "`?\\.`?(reports|facts)");
  std::vector<std::string> selects = {
      "SELECT toInt64(toUInt32(now())) AS second",
      "SELECT toInt64(toUInt32(now())) - toInt64(ceil(elapsed)) AS second FROM system.processes"
      " WHERE match(substring(query, 1, 300), " +
          Quoted(inserts) + ")"};
  // An insert that timed out may still reach its quorum when a replica comes back.
  for (const char* table : {"reports", "facts"}) {
    if (!has_quorum()) break;
    selects.push_back(absl::StrCat(
        "SELECT toInt64(toUInt32(ctime)) - 60 AS second FROM system.zookeeper WHERE path = ",
        Quoted(PathOf(node.shard, table) + "/quorum"),
        " AND name = 'status' AND ctime < now() - 2"));
  }
  int64_t earliest = INT64_MAX;
  TREEFALL_TRY(QueryNode(node, Union(selects),
                         [&](Row& row) { earliest = std::min(earliest, row.Signed()); }));
  return earliest;
}

absl::StatusOr<int64_t> Cluster::Watermark(int64_t second) {
  if (second >= 0 && watermark_ > second) return watermark_.load();
  for (const Clock::time_point deadline = Clock::now() + kMaxWatermarkWait;;) {
    int64_t earliest = INT64_MAX;
    size_t answered = 0;
    TREEFALL_TRY(ForEachNode([&](Node& node) -> absl::Status {
      const absl::StatusOr<int64_t> of_node = WatermarkOf(node);
      // Treat a replica that cannot serve, such as one without ZooKeeper, as unreachable.
      if (absl::IsUnavailable(of_node.status()))
        return absl::DeadlineExceededError(of_node.status().message());
      TREEFALL_TRY(of_node.status());
      earliest = std::min(earliest, *of_node);
      ++answered;
      return absl::OkStatus();
    }));
    const bool all_answered = answered == nodes_.size();
    earliest -= all_answered ? replica_lag().count() : kSilentNodeSeconds;
    watermark_ = std::max(watermark_.load(), earliest);
    if (watermark_ > second || !all_answered || Clock::now() > deadline) return watermark_.load();
    TREEFALL_TRY(Pause(milliseconds(1005 - ClockNanos() / 1'000'000 % 1000)));
  }
}

int64_t ClockNanos() {
  return std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
}

uint64_t NextStamp(uint64_t count) {
  ObserveStamp(ClockNanos());
  return last_stamp.fetch_add(count) + 1;
}

void ObserveStamp(uint64_t stamp) {
  uint64_t last = last_stamp;
  while (last < stamp && !last_stamp.compare_exchange_weak(last, stamp)) continue;
}

uint64_t Random() {
  thread_local std::mt19937_64 random(uint64_t{std::random_device()()} << 32 |
                                      std::random_device()());
  return random();
}

absl::Status Pause(Clock::duration time) {
  if (CancellationScope::IsCancelled()) return Cancelled();
  std::this_thread::sleep_for(time);
  return absl::OkStatus();
}

}  // namespace treefall::clickhouse
