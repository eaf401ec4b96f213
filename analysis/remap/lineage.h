#pragma once

#include "analysis/remap/ancestry.h"

namespace treefall {

// The ancestry in a Code.lineage that is not empty. The arguments must outlive it.
class Lineage final : public Ancestry {
 public:
  Lineage(const v1::Code& code, Library& library);

  const File& generated() const override { return generated_; }
  std::optional<Step> StepFrom(const File& file, bool is_first) override;
  SharedDocument TextAt(const std::string& path) override;

 private:
  // The code's own file may have the path of its author's, and is never a source.
  const v1::Ancestor* SourceAt(const std::string& path) const;
  SharedDocument TextOf(const std::string& hash);

  const v1::Code& code_;
  Library& library_;
  const File generated_;
};

}  // namespace treefall
