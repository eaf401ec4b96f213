// Resolves the code numbers in a batch's raw frames. A v1::Code describes one function.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/graph/frames.h"
#include "analysis/graph/validate.h"
#include "daemon/service/ingest/analysis_cache.h"
#include "daemon/service/ingest/encoded_batches.h"

namespace treefall {

// The codes of one batch. Every batch repeats its codes, so an encoded code is parsed only if its
// bytes are not in the cache. Not thread-safe. The arguments must outlive it, and the stacks passed
// to it must come from valid reports.
class BatchCodes {
 public:
  // Indexes the codes in `batch` and in `encoded`. Encoded codes that cannot be cached are parsed
  // into `batch`. Fails with InvalidArgument if one is malformed.
  static absl::StatusOr<BatchCodes> Read(v1::Batch& batch, const EncodedBatches::Batch& encoded,
                                         ProjectCache& cache);

  // The `number` field of these codes may be unset.
  const CodesByNumber& by_number() const { return by_number_; }

  // A subset of the codes that refers to every source that any of them refers to.
  const std::vector<const v1::Code*>& distinct_by_source() const { return distinct_by_source_; }

  // Returns the code's content id, which is the same in every batch.
  ContentId IdOf(uint32_t number);

  // Returns `sent` with its raw frames decoded. Each decoded frame has its code's id, and that code
  // is then in the cache.
  v1::Stack Expand(const v1::Stack& sent);

  // Returns a code that Expand has used, or null.
  const v1::Code* FindById(ContentId id) const;

 private:
  explicit BatchCodes(ProjectCache& cache) : cache_(&cache) {}

  // Serializes a code without its number. The result is valid until the next call.
  std::string_view Encode(const v1::Code& code);

  ProjectCache* cache_;
  CodesByNumber by_number_;
  std::vector<const v1::Code*> distinct_by_source_;
  absl::flat_hash_map<uint32_t, ContentId> ids_;
  absl::flat_hash_map<uint32_t, std::unique_ptr<FramePlacer>> placers_;
  absl::flat_hash_map<ContentId, const v1::Code*> by_id_;
  std::string scratch_;
};

}  // namespace treefall
