#include "common/masking/text_masking.h"

#include <algorithm>

#include "common/masking/secret_shapes.h"
#include "common/masking/source_masking.h"

namespace treefall {

bool IsSecretName(std::string_view name) { return SecretNames().Match(name) != kNoSecret; }

std::string Masked(std::string_view text) {
  std::vector<ByteRange> found;
  FindSecretShapes(text, TextKind::kValue, {}, found);
  std::ranges::sort(found, {}, &ByteRange::start);
  std::string masked;
  size_t done = 0;
  for (const ByteRange& range : found) {
    if (range.start >= done) masked.append(text.substr(done, range.start - done)) += kMasked;
    done = std::max<size_t>(done, range.end);
  }
  return masked.append(text.substr(done));
}

void MaskPythonSource(std::string& text) {
  SecretValues learned;
  MaskSource(text, {}, learned);
}

}  // namespace treefall
