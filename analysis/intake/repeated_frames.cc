#include "analysis/intake/repeated_frames.h"

#include <algorithm>
#include <map>
#include <utility>
#include <vector>

namespace treefall::intake {

void ExpandRepeatedFrames(v1::Report& report, size_t& budget_bytes) {
  constexpr size_t kMaxFrameBytes = 1024;
  size_t copies_left = 5000;
  std::map<uint32_t, std::vector<uint32_t>> new_indexes;  // By stack, and then by frame.
  for (int at = 0; at < report.stacks_size(); ++at) {
    auto& frames = *report.mutable_stacks(at)->mutable_frames();
    if (std::ranges::none_of(frames, &v1::Frame::repeats)) continue;
    google::protobuf::RepeatedPtrField<v1::Frame> counted;
    counted.Swap(&frames);
    for (v1::Frame& frame : counted) {
      new_indexes[at].push_back(frames.size());
      v1::Frame& first = *frames.Add() = std::move(frame);
      const size_t copies = first.repeats(), size = first.ByteSizeLong();
      const size_t bytes = copies * (sizeof(v1::Frame) + size);
      if (copies > copies_left || size > kMaxFrameBytes || bytes > budget_bytes) continue;
      copies_left -= copies;
      budget_bytes -= bytes;
      first.clear_repeats();
      for (size_t i = 0; i < copies; ++i) *frames.Add() = first;
    }
  }
  // Only an SDK's frames have locals, and those come before any printed frame.
  for (v1::Exception& exception : *report.mutable_exceptions()) {
    const auto indexes = new_indexes.find(exception.stack());
    if (indexes == new_indexes.end()) continue;
    for (v1::Crossing& crossing : *exception.mutable_crossings()) {
      if (crossing.frame() < indexes->second.size())
        crossing.set_frame(indexes->second[crossing.frame()]);
    }
  }
}

}  // namespace treefall::intake
