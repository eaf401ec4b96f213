// Follows a span of generated code back to its source, through a chain of maps and alignments.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "analysis/remap/library.h"
#include "analysis/text/text_span.h"

namespace treefall {

// A path or a name is copied into each frame that is remapped to it, so a longer one is shortened.
inline constexpr size_t kMaxRemappedTextBytes = 2048;

struct SourceFile {
  std::string path;
  SharedDocument text;  // Null if the text is not available.
};

// One translation to undo: from a generated file to what it was generated from.
struct RemapStep {
  SharedMap map;
  std::string map_path;
  // With a map: its only source, if known. Without one: the candidates for token alignment.
  std::vector<SourceFile> sources;
  // The sources were chosen by name alone, so a failed alignment is expected and is not reported.
  bool is_guess = false;
};

// Finds what a frame's code was generated from, using what the agent sent or what was uploaded.
class SourceResolver {
 public:
  virtual ~SourceResolver() = default;

  // The code that ran.
  virtual const SourceFile& generated() const = 0;
  // Returns nullopt for a file that was not generated. `is_first` means that `file` is generated().
  virtual std::optional<RemapStep> StepFrom(const SourceFile& file, bool is_first) = 0;
  // The text of a source that a map names, or null.
  virtual SharedDocument TextAt(const std::string& path) = 0;
};

// A wrong line is worse than no remapping, so a step below this confidence is not taken.
inline constexpr double kMinRemapConfidence = 0.75;

enum class ColumnUnit { kUtf8, kUtf16 };

struct TraceResult {
  int steps = 0;  // If 0, `file` and `span` are still those of the generated code.
  SourceFile file;
  TextSpan span;
  std::string name;  // The identifier at the span, or empty if unknown.
  double confidence = 1;
  bool by_tokens = false;
  bool ignored = false;  // A map's `ignoreList` has the file, so it is not application code.
  // Why no step was taken although the code is generated.
  std::string doubt;
};

// `span` is in `resolver.generated()`. Both `span` and the result count columns in `unit`.
TraceResult Trace(SourceResolver& resolver, SourceLibrary& library, const TextSpan& span,
                  ColumnUnit unit);

}  // namespace treefall
