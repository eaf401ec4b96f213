// What generated code was made from, by what its agent said or by what was uploaded.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "analysis/remap/library.h"

namespace treefall {

struct File {
  std::string path;
  SharedDocument text;  // Null where there is none.
};

// One step from a file toward its author.
struct Step {
  SharedMap map;
  std::string map_path;
  // With a map, its only source, if that is known. Without, the files to try by tokens.
  std::vector<File> sources;
  // Only their names suggest them, so it is no news if they are unrelated.
  bool is_guess = false;
};

class Ancestry {
 public:
  virtual ~Ancestry() = default;

  // The code that ran.
  virtual const File& generated() const = 0;
  // Nothing for a file that its author wrote. `is_first` is for generated() itself.
  virtual std::optional<Step> StepFrom(const File& file, bool is_first) = 0;
  // Of a source that a map names. Null where there is none.
  virtual SharedDocument TextAt(const std::string& path) = 0;
};

}  // namespace treefall
