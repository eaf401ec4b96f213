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

// The codes of one batch, which give raw frames their meaning. Every batch brings its codes again,
// so an encoded one is parsed only if the cache has not met its bytes. For one thread; the
// arguments must outlive it, and stacks are of valid reports.
class BatchCodes {
 public:
  // Those of `batch` and `encoded`, some of which it may add to `batch`. InvalidArgument if one is
  // no code.
  static absl::StatusOr<BatchCodes> Read(v1::Batch& batch, const EncodedBatches::Batch& encoded,
                                         ProjectCache& cache);

  // A code may lack its own `number`.
  const CodesByNumber& by_number() const { return codes_; }

  // Enough of them to name every source that any does.
  const std::vector<const v1::Code*>& naming_sources() const { return naming_sources_; }

  // The same in every batch.
  ContentId IdOf(uint32_t number);

  // `sent` with its frames whole. Each that was raw names its code, which is then in the cache.
  v1::Stack Expand(const v1::Stack& sent);

  // Of one that Expand has met; else null.
  const v1::Code* WithId(ContentId id) const;

 private:
  explicit BatchCodes(ProjectCache& cache) : cache_(&cache) {}

  // The code without its number. It lasts until the next call.
  std::string_view Encode(const v1::Code& code);

  ProjectCache* cache_;
  CodesByNumber codes_;
  std::vector<const v1::Code*> naming_sources_;
  absl::flat_hash_map<uint32_t, ContentId> ids_;
  absl::flat_hash_map<uint32_t, std::unique_ptr<FramePlacer>> placers_;
  absl::flat_hash_map<ContentId, const v1::Code*> by_id_;
  std::string scratch_;
};

}  // namespace treefall
