#include "analysis/diagnosis/main_frames.h"

#include <algorithm>
#include <string_view>

namespace treefall {
namespace {

// The lower, the more it says.
int RankOfFrame(const v1::Frame& frame) {
  if (frame.in_app()) return 0;
  if (!frame.has_native()) return 1;
  const std::string_view path = frame.native().binary(), name = path.substr(path.rfind('/') + 1);
  const bool is_in_libc =
      name.starts_with("libc.") || name.starts_with("libc-") || name.starts_with("libpthread");
  return is_in_libc || frame.function().empty() ? 3 : 2;
}

}  // namespace

std::vector<int> MainFrames(const v1::Stack& stack) {
  std::vector<int> indexes;
  for (int i = stack.frames_size() - 1, best = 0; i >= 0; --i) {
    const int rank = RankOfFrame(stack.frames(i));
    if (indexes.empty() || rank < best) {
      best = rank;
      indexes.clear();
    }
    if (rank == best) indexes.push_back(i);
  }
  return indexes;
}

bool HasAppFrame(const v1::Stack& stack) {
  return std::ranges::any_of(stack.frames(), &v1::Frame::in_app);
}

}  // namespace treefall
