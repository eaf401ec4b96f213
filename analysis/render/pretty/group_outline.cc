#include "analysis/render/pretty/group_outline.h"

#include <fmt/core.h>

#include <algorithm>

namespace treefall {
namespace {

constexpr size_t kDeepestLevel = 16;
constexpr int kLeastRoomToIndent = 44;

}  // namespace

void GroupOutline::OpenMember(const v1::Exception& group, int position) {
  const bool last = position + 1 == group.children_size() && group.children_omitted() == 0;
  const bool indented =
      levels_.empty() || (levels_.size() < kDeepestLevel && page_.room() >= kLeastRoomToIndent);
  levels_.push_back({position, indented});
  page_.Write({Style::kFaint, indented ? "│" : ""});
  const char* branch = last ? "└─ " : "├─ ";
  const uint64_t size = uint64_t{group.children_omitted()} + group.children_size();
  const std::string share = levels_.size() == 1 ? fmt::format(" of {}", size)
                                                : fmt::format(" ({} of {})", position + 1, size);
  page_.WriteWrapped({Style::kFaint, indented ? branch : "── "},
                     TextLine(Style::kKeyword, "member " + Number()).Add(Style::kFaint, share));
  if (indented) page_.PushMargin({Style::kFaint, last ? "   " : "│  "});
}

void GroupOutline::CloseMember() {
  if (levels_.back().indented) page_.PopMargin();
  levels_.pop_back();
}

void GroupOutline::CloseGroup(const v1::Exception& group) {
  if (group.children_omitted() == 0) return;
  page_.Write({Style::kFaint, "│"});
  page_.WriteWrapped({Style::kFaint, "└─ "},
                     {Style::kWarning, CountOf(group.children_omitted(), "more member") +
                                           " cut by the agent's limit"});
}

std::string GroupOutline::Number() const {
  const size_t skipped = levels_.size() - std::min(levels_.size(), kDeepestLevel);
  std::string number = skipped > 0 ? fmt::format("[{} above]", GroupDigits(skipped)) : "";
  for (size_t i = skipped; i < levels_.size(); ++i) {
    number += fmt::format("{}{}", number.empty() ? "" : ".", levels_[i].position + 1);
  }
  return number;
}

}  // namespace treefall
