// Follows one place in generated code back to its author, through each map or alignment between.
#pragma once

#include <string>

#include "analysis/remap/ancestry.h"
#include "analysis/remap/text_span.h"

namespace treefall {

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
