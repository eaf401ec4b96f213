#include "storage/clickhouse/db/blobs.h"

#include <algorithm>
#include <set>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "common/status_macros.h"
#include "storage/model/records.h"
#include "storage/model/report_body.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

constexpr char kBlobColumnNames[] = " (project, key, generation, size, refs, names, packed)";
constexpr size_t kMaxCachedKeys = 1'000'000;

uint64_t CacheKey(uint64_t project, std::string_view key) { return KeyOf({{project}}, key); }

void SortUnique(std::vector<std::string>& keys) {
  std::ranges::sort(keys);
  keys.erase(std::ranges::unique(keys).begin(), keys.end());
}

std::string FromBlobs(const Cluster& cluster, const Project& project,
                      std::span<const std::string> keys) {
  return absl::StrCat(" FROM ", cluster.Table("blobs"), " PREWHERE project = ", project.key(),
                      " AND ", In("key", keys));
}

// Whether any replica has one of the blobs. Always false if ordinary queries cannot lag.
absl::StatusOr<bool> IsOnSomeReplica(Cluster& cluster, const Project& project,
                                     std::span<const std::string> keys) {
  bool is_found = false;
  if (keys.empty() || cluster.replica_lag().count() == 0) return false;
  const std::string sql =
      absl::StrCat("SELECT key FROM ", cluster.Table("blobs_local"),
                   " WHERE project = ", project.key(), " AND ", In("key", keys));
  TREEFALL_TRY(cluster.ForEachNode([&](Cluster::Node& node) {
    if (node.has_failed()) return absl::OkStatus();
    // A replica that cannot answer is not used by ordinary queries either.
    cluster.QueryNode(node, sql, [&](Row& row) { is_found = !row.Bytes().empty(); }).IgnoreError();
    return absl::OkStatus();
  }));
  return is_found;
}

uint64_t IdInBlobKey(std::string_view key) { return SplitIds(key.substr(1)).at(0); }

}  // namespace

std::string SourceKey(std::string_view hash) { return std::string(1, kSourceBlob).append(hash); }

std::string BlobKey(char letter, uint64_t id) {
  std::string key(1, letter);
  AppendId(id, key);
  return key;
}

bool Blobs::IsKnown(uint64_t project, std::string_view key, uint64_t generation) {
  const uint64_t name = CacheKey(project, key);
  const std::lock_guard lock(mutex_);
  return generation_ >= generation && known_.contains(name);
}

void Blobs::Remember(std::span<const uint64_t> keys, uint64_t generation) {
  const std::lock_guard lock(mutex_);
  if (generation < generation_) return;
  if (generation > generation_ || known_.size() > kMaxCachedKeys) known_.clear();
  generation_ = generation;
  known_.insert(keys.begin(), keys.end());
}

absl::StatusOr<absl::flat_hash_set<std::string>> Blobs::Renew(const Project& project,
                                                              std::vector<std::string> keys) {
  const uint64_t generation = project.catalog().generation();
  std::erase_if(keys,
                [&](const std::string& key) { return IsKnown(project.key(), key, generation); });
  absl::flat_hash_set<std::string> missing(keys.begin(), keys.end());
  // A renewed row survives a running deletion. The second query detects a deletion that came first.
  for (int attempt = 0; attempt < 2 && !keys.empty(); ++attempt) {
    std::vector<std::string> old;
    std::vector<uint64_t> current;
    const std::string sql =
        "SELECT key, max(generation)" + FromBlobs(cluster_, project, keys) + " GROUP BY key";
    TREEFALL_TRY(cluster_.Query(sql, [&](Row& row) {
      std::string key = row.Text();
      if (row.Number() < generation) return old.push_back(std::move(key));
      current.push_back(CacheKey(project.key(), key));
      missing.erase(key);
    }));
    Remember(current, generation);
    keys = std::move(old);
    if (keys.empty()) break;
    TREEFALL_TRY(cluster_.Run(
        absl::StrCat("INSERT INTO ", cluster_.Table("blobs"), kBlobColumnNames,
                     " SELECT project, key, toUInt64(", generation, "), size, refs, names, packed",
                     FromBlobs(cluster_, project, keys), " SETTINGS max_block_size = 8"),
        true));
  }
  return missing;
}

absl::Status Blobs::Write(const BlobBatch& batch) {
  TREEFALL_TRY(cluster_.Insert(cluster_.Table("blobs") + kBlobColumnNames, batch.rows_, true));
  Remember(std::vector(batch.cache_keys_.begin(), batch.cache_keys_.end()), batch.generation_);
  return absl::OkStatus();
}

absl::Status Blobs::Read(const Project& project, std::vector<std::string> keys, Visitor visit) {
  if (keys.empty()) return absl::OkStatus();
  SortUnique(keys);
  absl::Status status;
  const std::string sql =
      "SELECT key, packed" + FromBlobs(cluster_, project, keys) + " LIMIT 1 BY key";
  TREEFALL_TRY(cluster_.Query(sql, [&](Row& row) {
    const std::string_view key = row.Bytes();
    const absl::StatusOr<std::string> bytes = Unpack(row.Bytes());
    status.Update(bytes.ok() ? visit(key, *bytes) : bytes.status());
  }));
  return status;
}

absl::StatusOr<std::vector<std::string>> Blobs::MissingSources(
    const Project& project, const std::vector<std::string>& hashes) {
  std::vector<std::string> keys(hashes.size()), missing;
  std::ranges::transform(hashes, keys.begin(), SourceKey);
  TREEFALL_ASSIGN(auto absent, Renew(project, std::move(keys)));
  // A sender that is asked twice gives a source up, so wait if another daemon has just stored it.
  keys.assign(absent.begin(), absent.end());
  TREEFALL_ASSIGN(const bool is_replicating, IsOnSomeReplica(cluster_, project, keys));
  if (is_replicating) {
    TREEFALL_TRY(Pause(cluster_.replica_lag()));
    TREEFALL_ASSIGN(absent, Renew(project, std::move(keys)));
  }
  if (absent.empty()) return missing;
  std::ranges::copy_if(hashes, std::back_inserter(missing),
                       [&](const std::string& hash) { return absent.contains(SourceKey(hash)); });
  return missing;
}

absl::StatusOr<std::vector<v1::Source>> Blobs::GetSources(const Project& project,
                                                          const std::vector<std::string>& hashes) {
  std::vector<std::string> keys(hashes.size());
  std::ranges::transform(hashes, keys.begin(), SourceKey);
  absl::flat_hash_map<std::string, v1::Source> found;
  TREEFALL_TRY(Read(project, keys, [&](std::string_view key, const std::string& bytes) {
    return found[std::string(key)].ParseFromString(bytes) ? absl::OkStatus() : Damaged("source");
  }));
  std::vector<v1::Source> sources;
  for (const std::string& key : keys) {
    if (const auto source = found.find(key); source != found.end())
      sources.push_back(source->second);
  }
  return sources;
}

absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> Blobs::GetCodes(
    const Project& project, const std::vector<ContentId>& ids) {
  std::vector<std::string> keys(ids.size());
  std::ranges::transform(ids, keys.begin(), [](ContentId id) { return BlobKey(kCodeBlob, id); });
  absl::flat_hash_map<ContentId, v1::Code> codes;
  TREEFALL_TRY(Read(project, std::move(keys), [&](std::string_view key, const std::string& bytes) {
    return codes[IdInBlobKey(key)].ParseFromString(bytes) ? absl::OkStatus() : Damaged("code");
  }));
  return codes;
}

absl::StatusOr<absl::flat_hash_map<uint64_t, v1::Report>> Blobs::GetStacks(
    const Project& project, std::span<const Pattern> patterns) {
  std::vector<std::string> keys;
  for (const Pattern& pattern : patterns) {
    if (pattern.fact->stacks() != 0) keys.push_back(BlobKey(kStacksBlob, pattern.fact->stacks()));
  }
  absl::flat_hash_map<uint64_t, v1::Report> stacks;
  TREEFALL_TRY(Read(project, std::move(keys), [&](std::string_view key, const std::string& bytes) {
    return stacks[IdInBlobKey(key)].ParseFromString(bytes) ? absl::OkStatus() : Damaged("stack");
  }));
  return stacks;
}

bool BlobBatch::IsNew(uint64_t project, const std::string& key) {
  return !blobs_.IsKnown(project, key, generation_) &&
         cache_keys_.insert(CacheKey(project, key)).second;
}

void BlobBatch::Add(uint64_t project, const std::string& key, std::vector<std::string> refs,
                    std::string_view names, std::string_view bytes) {
  SortUnique(refs);
  std::erase(refs, SourceKey(""));
  const std::string packed = Pack(bytes);
  RowWriter row(rows_);
  row.Number(project).Text(key).Number(generation_).Number(packed.size()).Size(refs.size());
  for (const std::string& ref : refs) row.Text(ref);
  row.Text(names).Text(packed);
}

void BlobBatch::AddSource(uint64_t project, const v1::Source& source) {
  const std::string key = SourceKey(source.hash());
  if (IsNew(project, key)) Add(project, key, {}, "", source.SerializeAsString());
}

void BlobBatch::AddCode(uint64_t project, const SharedRecord& code) {
  const std::string key = BlobKey(kCodeBlob, code.id);
  if (!IsNew(project, key)) return;
  v1::Code parsed;
  parsed.ParseFromString(code.encoded);
  std::vector<std::string> refs = {SourceKey(parsed.source())};
  for (const v1::Ancestor& ancestor : parsed.lineage()) {
    refs.insert(refs.end(), {SourceKey(ancestor.text()), SourceKey(ancestor.source_map())});
  }
  Add(project, key, std::move(refs), "", code.encoded);
}

void BlobBatch::AddStacks(uint64_t project, const PatternRecord& pattern) {
  for (const auto& source : pattern.sources) AddSource(project, *source);
  const std::string key = BlobKey(kStacksBlob, StacksIdOf(pattern));
  if (!IsNew(project, key)) return;
  v1::Report whole;
  v1::Code code;
  std::vector<std::string> refs;
  std::set<std::string> names;
  for (const StackRecord& record : pattern.stacks) {
    v1::Stack& stack = *whole.add_stacks();
    for (const StackRecord::Node& node : record.nodes()) {
      v1::Frame& frame = *stack.add_frames();
      frame.ParseFromString(node.frame->encoded);
      if (const auto& frame_code = node.frame->code) {
        AddCode(project, *frame_code);
        refs.push_back(BlobKey(kCodeBlob, frame_code->id));
        if (!frame.has_remapping() && code.ParseFromString(frame_code->encoded))
          CopyCodeToFrame(code, frame);
      }
      refs.insert(refs.end(),
                  {SourceKey(frame.source()), SourceKey(frame.remapping().generated().source())});
      names.insert({frame.file(), frame.function(), frame.qualified_name()});
    }
  }
  Add(project, key, std::move(refs), FoldedText(absl::StrJoin(names, "\n")).text(),
      whole.SerializeAsString());
}

}  // namespace treefall::clickhouse
