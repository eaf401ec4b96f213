#include "analysis/graph/inlined.h"

#include <algorithm>
#include <vector>

namespace treefall {
namespace {

// The indexes of the frames that are not inlined.
using Places = std::vector<uint32_t>;

void Recount(v1::Report& report, uint32_t (*recount)(const Places&, uint32_t)) {
  if (!HasInlined(report)) return;
  std::vector<Places> stacks;
  for (const v1::Stack& stack : report.stacks()) {
    Places& places = stacks.emplace_back();
    for (int i = 0; i < stack.frames_size(); ++i) {
      if (i == 0 || !stack.frames(i).native().inlined()) places.push_back(i);
    }
  }
  const auto change = [&](const auto& owner, auto& items) {
    if (!owner.has_stack() || stacks[owner.stack()].empty()) return;
    for (auto& item : items) item.set_frame(recount(stacks[owner.stack()], item.frame()));
  };
  for (auto* exceptions : {report.mutable_exceptions(), report.mutable_enclosing()}) {
    for (v1::Exception& exception : *exceptions) {
      change(exception, *exception.mutable_locals());
      change(exception, *exception.mutable_crossings());
    }
  }
  for (v1::Thread& thread : *report.mutable_threads()) change(thread, *thread.mutable_locals());
}

}  // namespace

bool HasInlined(const v1::Report& report) {
  return std::ranges::any_of(report.stacks(), [](const v1::Stack& stack) {
    return std::ranges::any_of(stack.frames(), &v1::Native::inlined, &v1::Frame::native);
  });
}

void CountWithoutInlined(v1::Report& report) {
  Recount(report, [](const Places& places, uint32_t frame) -> uint32_t {
    return std::ranges::upper_bound(places, frame) - places.begin() - 1;
  });
}

void CountWithInlined(v1::Report& report) {
  Recount(report, [](const Places& places, uint32_t frame) {
    return places[std::min<size_t>(frame, places.size() - 1)];
  });
}

}  // namespace treefall
