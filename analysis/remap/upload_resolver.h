#pragma once

#include "analysis/remap/release_files.h"
#include "analysis/remap/trace.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Resolves one frame among a release's uploaded files. docs/reference/remap.md has the rules for
// matching them. The arguments must outlive this.
class UploadResolver final : public SourceResolver {
 public:
  UploadResolver(const ReleaseFiles& files, const v1::Frame& frame, SourceLibrary& library);

  const SourceFile& generated() const override { return generated_; }
  std::optional<RemapStep> StepFrom(const SourceFile& file, bool is_first) override;
  SharedDocument TextAt(const std::string& path) override;

 private:
  const ReleaseFile* FindGenerated();
  bool MayHaveRun(const ReleaseFile& file);
  void FindMap(const SourceFile& file, bool is_first, RemapStep& step);
  std::vector<SourceFile> GuessSources();
  bool MayBeSource(const ReleaseFile& file) const;

  const ReleaseFiles& files_;
  const v1::Frame& frame_;
  SourceLibrary& library_;
  // The text that the agent sent for the frame is in one of these. It is either the code that ran,
  // or the source under whose name other code was compiled.
  SharedDocument executed_text_;
  SharedDocument source_text_;
  const ReleaseFile* uploaded_ = nullptr;  // The uploaded copy of the code that ran, if any.
  SourceFile generated_;
};

}  // namespace treefall
