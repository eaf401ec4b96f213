// Follows one place in generated code back to its author, through each map or alignment between.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "analysis/remap/library.h"
#include "analysis/text/text_span.h"

namespace treefall {

// What generated code was made from, by what its agent said or by what was uploaded.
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

// A wrong line is worse than none, so below this a place stays where it is.
inline constexpr double kLeastConfidence = 0.75;

enum class ColumnUnit { kUtf8, kUtf16 };

struct Traced {
  int steps = 0;  // With none, all but `doubt` is as it was given.
  File file;
  TextSpan span;
  std::string name;  // Of what is there; empty where it is not known.
  double confidence = 1;
  bool by_tokens = false;
  bool ignored = false;  // A map says that the file is not the application's own.
  // Why it took no step, though the code is generated.
  std::string doubt;
};

// `span` is in `ancestry.generated()`. It and the answer count columns in `unit`.
Traced Trace(Ancestry& ancestry, Library& library, const TextSpan& span, ColumnUnit unit);

}  // namespace treefall
