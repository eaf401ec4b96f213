// Gives frames of generated code their author's location. docs/guides/remap.md has the rules.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"
#include "analysis/remap/library.h"
#include "analysis/remap/release_files.h"
#include "analysis/remap/trace.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// For one thread. The arguments must outlive it.
class Remapper {
 public:
  // Null for a code that it does not have.
  using CodeOf = absl::FunctionRef<const v1::Code*(uint64_t id)>;

  // `uploads` is null where the release has none.
  Remapper(Library& library, const ReleaseFiles* uploads) : library_(library), uploads_(uploads) {}

  // The frames are whole, and as they ran. One with no text may also be given an uploaded one; it
  // then has an empty `remapping`.
  void Remap(v1::Stack& stack, CodeOf code_of);

  // The texts that it has made frames name, each once.
  const std::vector<SharedDocument>& texts() const { return texts_; }

 private:
  struct Remapped {
    v1::Frame frame;
    std::pair<std::string, std::string> names;
  };

  // Returns the name at the frame's place, as it ran and as it was written.
  std::pair<std::string, std::string> Remap(v1::Frame& frame, const v1::Code* code);
  void Mend(v1::Frame& frame, const v1::Code* code, Ancestry& ancestry, const Traced& traced);
  std::string DefinedName(const v1::Code& code, Ancestry& ancestry, const Traced& traced);
  void GiveText(v1::Frame& frame, const SharedDocument& text);

  Library& library_;
  const ReleaseFiles* const uploads_;
  std::vector<SharedDocument> texts_;
  // By the frame as it ran, encoded. Recursion and trails repeat theirs.
  absl::flat_hash_map<std::string, Remapped> known_;
};

// Undoes Remap, but for the names and text that a frame has from its code.
void Restore(v1::Frame& frame);

}  // namespace treefall
