#include "common/masking/text_masking.h"

#include <algorithm>

#include "common/masking/secret_shapes.h"
#include "common/masking/source_masking.h"

namespace treefall::foreign {

bool IsSecretName(std::string_view name) {
  return agent::SecretNames().Match(name) != agent::kNoSecret;
}

std::string Masked(std::string_view text) {
  std::vector<agent::Range> found;
  agent::FindSecretShapes(text, agent::TextKind::kValue, {}, found);
  std::ranges::sort(found, {}, &agent::Range::start);
  std::string masked;
  size_t done = 0;
  for (const agent::Range& range : found) {
    if (range.start >= done) masked.append(text.substr(done, range.start - done)) += kMasked;
    done = std::max<size_t>(done, range.end);
  }
  return masked.append(text.substr(done));
}

void MaskPythonSource(std::string& text) {
  agent::SecretValues learned;
  agent::MaskSource(text, {}, learned);
}

}  // namespace treefall::foreign
