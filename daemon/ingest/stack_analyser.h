#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "analysis/graph/raw_frames.h"
#include "analysis/graph/validate.h"
#include "analysis/grouping/issue_key.h"
#include "daemon/ingest/analysis_cache.h"
#include "daemon/ingest/request_sources.h"

namespace treefall {

// Turns the stacks of one batch into records and keys. A stack that the project has sent before
// costs one hash and one look-up. For one thread; the arguments must outlive it.
class StackAnalyser {
 public:
  StackAnalyser(const CodesByNumber& codes, RequestSources& sources, ProjectCache& cache)
      : codes_(codes), sources_(sources), cache_(cache) {}

  // `stack` is of a valid report that lacks no source. It fails only if the store cannot be read.
  absl::StatusOr<std::shared_ptr<const AnalysedStack>> Analyse(const v1::Stack& stack);

 private:
  struct KnownCode {
    const v1::Code* code = nullptr;
    std::shared_ptr<const SharedRecord> record;
    std::unique_ptr<FramePlacer> placer;  // Made for the first frame that the cache lacks.
  };
  // All that a frame depends on. It is hashed as bytes.
  struct FrameKey {
    ContentId code;
    RawFrame raw;
  };

  absl::StatusOr<std::shared_ptr<const AnalysedStack>> AnalyseRaw(const v1::RawFrames& raw);
  absl::StatusOr<std::shared_ptr<const AnalysedStack>> AnalyseFrames(const v1::Stack& stack);
  KnownCode& CodeNumbered(uint32_t number);
  std::shared_ptr<const FrameRecord> FrameAt(const FrameKey& key, KnownCode& code);
  absl::StatusOr<std::shared_ptr<const AnalysedStack>> Keep(uint64_t key, StackRecord record,
                                                            std::span<const KeyFrame> frames);

  const CodesByNumber& codes_;
  RequestSources& sources_;
  ProjectCache& cache_;
  absl::flat_hash_map<uint32_t, KnownCode> known_codes_;
  std::vector<FrameKey> frame_keys_;
};

}  // namespace treefall
