#pragma once

#include <utility>

#include "analysis/remap/ancestry.h"
#include "analysis/remap/release_files.h"

namespace treefall {

// The ancestry of a frame whose debug id names its map. `files` may be null. It and `library` must
// outlive this.
class Identified final : public Ancestry {
 public:
  Identified(std::string path, Step step, const ReleaseFiles* files, Library& library)
      : generated_{std::move(path)}, step_(std::move(step)), files_(files), library_(library) {}

  const File& generated() const override { return generated_; }

  std::optional<Step> StepFrom(const File& /*file*/, bool is_first) override {
    return is_first ? std::optional(step_) : std::nullopt;
  }

  SharedDocument TextAt(const std::string& path) override {
    const ReleaseFile* file = files_ != nullptr ? files_->At(path) : nullptr;
    return file != nullptr ? library_.Text(file->chunks) : nullptr;
  }

 private:
  const File generated_;
  const Step step_;
  const ReleaseFiles* const files_;
  Library& library_;
};

}  // namespace treefall
