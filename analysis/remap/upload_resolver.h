#pragma once

#include "analysis/remap/release_files.h"
#include "analysis/remap/trace.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// The ancestry of one frame among a release's files. docs/guides/remap.md has the rules by which
// they are paired. The arguments must outlive it.
class Uploads final : public Ancestry {
 public:
  Uploads(const ReleaseFiles& files, const v1::Frame& frame, Library& library);

  const File& generated() const override { return generated_; }
  std::optional<Step> StepFrom(const File& file, bool is_first) override;
  SharedDocument TextAt(const std::string& path) override;

 private:
  const ReleaseFile* FindGenerated();
  bool MayHaveRun(const ReleaseFile& file);
  void FindMap(const File& file, bool is_first, Step& step);
  std::vector<File> GuessSources();
  bool MayBeSource(const ReleaseFile& file) const;

  const ReleaseFiles& files_;
  const v1::Frame& frame_;
  Library& library_;
  // The frame's own text: what ran, or else the author's, under whose name other code was compiled.
  SharedDocument ran_;
  SharedDocument written_;
  const ReleaseFile* uploaded_ = nullptr;  // What ran, if it is among the files.
  File generated_;
};

}  // namespace treefall
