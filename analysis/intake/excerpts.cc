#include "analysis/intake/excerpts.h"

#include "analysis/graph/validate.h"

namespace treefall::intake {

void Excerpts::Attach(v1::Frame& frame, int64_t first_line, std::string lines) {
  if (first_line < 1) return;
  const auto [known, is_new] = hashes_.try_emplace(lines);
  if (is_new) {
    v1::Source& source = *report_.add_sources();
    source.set_text(std::move(lines));
    source.set_hash(known->second = SourceHash(source));
  }
  frame.set_source(known->second);
  frame.set_source_line_offset(first_line - 1);
  frame.set_source_state(v1::SOURCE_STATE_EXCERPT);
}

}  // namespace treefall::intake
