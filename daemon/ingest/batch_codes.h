#pragma once

#include <cstdint>
#include <memory>

#include "absl/container/flat_hash_map.h"
#include "analysis/graph/raw_frames.h"
#include "analysis/graph/validate.h"
#include "daemon/ingest/analysis_cache.h"

namespace treefall {

// The codes of one batch, which give raw frames their meaning. For one thread; the arguments must
// outlive it, and stacks are of valid reports.
class BatchCodes {
 public:
  BatchCodes(const CodesByNumber& codes, ProjectCache& cache) : codes_(codes), cache_(cache) {
    known_.reserve(codes.size());
  }

  // The same in every batch.
  ContentId IdOf(uint32_t number) { return Numbered(number).id; }

  // `sent` with its frames whole. Each that was raw names its code, which is then in the cache.
  v1::Stack Expand(const v1::Stack& sent);

  // Of one that Expand has met; else null.
  const v1::Code* WithId(ContentId id) const;

 private:
  struct KnownCode {
    const v1::Code* code = nullptr;
    ContentId id = 0;
    std::unique_ptr<FramePlacer> placer;  // Made for its first frame.
  };

  KnownCode& Numbered(uint32_t number);
  // The code without its number. It lasts until the next call.
  std::string_view Encode(const v1::Code& code);

  const CodesByNumber& codes_;
  ProjectCache& cache_;
  absl::flat_hash_map<uint32_t, KnownCode> known_;
  absl::flat_hash_map<ContentId, const v1::Code*> by_id_;
  std::string scratch_;
};

}  // namespace treefall
