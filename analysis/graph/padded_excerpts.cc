#include "analysis/graph/padded_excerpts.h"

#include <algorithm>
#include <map>
#include <set>
#include <string>
#include <utility>

#include "analysis/graph/validate.h"

namespace treefall {
namespace {

class ExcerptPadder {
 public:
  explicit ExcerptPadder(v1::Report& report) : report_(report) {
    for (const v1::Source& source : report.sources()) sources_[source.hash()] = &source;
  }

  void Run() && {
    for (v1::Stack& stack : *report_.mutable_stacks()) PadStack(stack);
    if (report_.has_trail()) PadStack(*report_.mutable_trail());
    auto& all = *report_.mutable_sources();
    const auto is_unused = [&](const v1::Source& source) { return !used_.erase(source.hash()); };
    all.erase(std::remove_if(all.begin(), all.end(), is_unused), all.end());
  }

 private:
  void PadStack(v1::Stack& stack) {
    for (int i = stack.frames_size() - 1; i >= 0; --i) {
      v1::Frame& frame = *stack.mutable_frames(i);
      PadFrame(frame);
      if (frame.remapping().has_generated())
        PadFrame(*frame.mutable_remapping()->mutable_generated());
    }
  }

  void PadFrame(v1::Frame& frame) {
    if (const uint32_t offset = frame.source_line_offset(); offset > 0) {
      const auto [known, is_new] = padded_.try_emplace({frame.source(), offset});
      if (is_new) known->second = AddPadded(frame.source(), offset);
      frame.set_source(known->second);
      frame.clear_source_line_offset();
    }
    used_.insert(frame.source());
  }

  // Returns the new source's hash, or "" if there is no room for it.
  std::string AddPadded(const std::string& hash, uint32_t offset) {
    const auto found = sources_.find(hash);
    if (found == sources_.end()) return "";
    const v1::Source& excerpt = *found->second;
    const bool has_ends = !excerpt.line_ends().empty();
    const size_t lines = size_t{offset} + excerpt.line_ends_size();
    const size_t bytes = offset + excerpt.text().size() + (has_ends ? lines * sizeof(uint32_t) : 0);
    if (bytes > budget_) return "";
    budget_ -= bytes;
    return (*report_.add_sources() = PaddedSource(excerpt, offset)).hash();
  }

  v1::Report& report_;
  std::map<std::string, const v1::Source*> sources_;
  std::map<std::pair<std::string, uint32_t>, std::string> padded_;
  std::set<std::string> used_;
  size_t budget_ = size_t{4} << 20;
};

}  // namespace

v1::Source PaddedSource(const v1::Source& excerpt, uint32_t offset) {
  v1::Source padded;
  padded.set_text(std::string(offset, '\n') + excerpt.text());
  if (!excerpt.line_ends().empty()) {
    for (uint32_t end = 1; end <= offset; ++end) padded.add_line_ends(end);
    for (const uint32_t end : excerpt.line_ends()) padded.add_line_ends(offset + end);
  }
  padded.set_hash(SourceHash(padded));
  return padded;
}

void PadExcerpts(v1::Report& report) { ExcerptPadder(report).Run(); }

}  // namespace treefall
