// The table `blobs`, which holds sources, codes and stacks under the hashes of their content.
#pragma once

#include <mutex>
#include <span>
#include <string>
#include <vector>

#include "absl/container/flat_hash_set.h"
#include "storage/clickhouse/db/cluster.h"
#include "storage/clickhouse/db/project.h"

namespace treefall::clickhouse {

// A key is one of these letters, and then a hash.
inline constexpr char kSourceBlob = 's', kCodeBlob = 'c', kStacksBlob = 'p';

std::string SourceKey(std::string_view hash);
std::string BlobKey(char letter, uint64_t id);

class BlobBatch;

// Reads and writes blobs, and remembers which are stored in the current generation. Thread-safe.
class Blobs {
 public:
  using Visitor = absl::FunctionRef<absl::Status(std::string_view key, const std::string& bytes)>;

  explicit Blobs(Cluster& cluster) : cluster_(cluster) {}

  // Moves these blobs to the current generation, and returns the keys of those that are missing.
  absl::StatusOr<absl::flat_hash_set<std::string>> Renew(const Project& project,
                                                         std::vector<std::string> keys);
  absl::Status Write(const BlobBatch& batch);
  // Visits each of these blobs that exists once, unpacked, in no particular order.
  absl::Status Read(const Project& project, std::vector<std::string> keys, Visitor visit);

  absl::StatusOr<std::vector<std::string>> MissingSources(const Project& project,
                                                          const std::vector<std::string>& hashes);
  absl::StatusOr<std::vector<v1::Source>> GetSources(const Project& project,
                                                     const std::vector<std::string>& hashes);
  absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
      const Project& project, const std::vector<ContentId>& ids);
  // Returns reports that hold only stacks, keyed by PatternFact::stacks.
  absl::StatusOr<absl::flat_hash_map<uint64_t, v1::Report>> GetStacks(
      const Project& project, std::span<const Pattern> patterns);

  bool IsKnown(uint64_t project, std::string_view key, uint64_t generation);

 private:
  void Remember(std::span<const uint64_t> keys, uint64_t generation);

  Cluster& cluster_;
  std::mutex mutex_;
  uint64_t generation_ = 0;
  absl::flat_hash_set<uint64_t> known_;  // The blobs known to be stored in `generation_`.
};

// Blobs to write in one generation. It skips those that this daemon knows to be stored in it.
class BlobBatch {
 public:
  BlobBatch(Blobs& blobs, uint64_t generation) : blobs_(blobs), generation_(generation) {}

  void AddSource(uint64_t project, const v1::Source& source);
  void AddCode(uint64_t project, const SharedRecord& code);
  // Also adds the pattern's codes and the sources that came with it.
  void AddStacks(uint64_t project, const PatternRecord& pattern);

 private:
  friend class Blobs;

  bool IsNew(uint64_t project, const std::string& key);
  void Add(uint64_t project, const std::string& key, std::vector<std::string> refs,
           std::string_view names, std::string_view bytes);

  Blobs& blobs_;
  const uint64_t generation_;
  absl::flat_hash_set<uint64_t> cache_keys_;
  std::string rows_;
};

// Returns the pattern's value of PatternFact::stacks.
inline uint64_t StacksIdOf(const PatternRecord& pattern) { return IdOfContent(StackIds(pattern)); }

}  // namespace treefall::clickhouse
