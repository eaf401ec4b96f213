#include "daemon/ingest/batch_codes.h"

#include <protozero/varint.hpp>

#include "analysis/remap/remapper.h"

namespace treefall {

v1::Stack BatchCodes::Expand(const v1::Stack& sent) {
  v1::Stack stack;
  for (const v1::Frame& frame : sent.frames()) {
    // Only the daemon remaps frames, and gives codes their ids.
    v1::Frame& taken = *stack.add_frames() = frame;
    Restore(taken);
    taken.clear_code();
  }
  for (int i = 0; i < sent.raw().codes_size(); ++i) {
    KnownCode& known = Numbered(sent.raw().codes(i));
    if (known.placer == nullptr) {
      known.placer = std::make_unique<FramePlacer>(*known.code);
      const std::string_view encoded = Encode(*known.code);
      cache_.codes.Keep(known.id, SharedRecord(std::string(encoded)), encoded.size());
      by_id_.emplace(known.id, known.code);
    }
    v1::Frame& frame = *stack.add_frames() = known.placer->Place(RawFrameAt(sent.raw(), i));
    frame.set_code(known.id);
    NameFrame(*known.code, frame);
  }
  return stack;
}

const v1::Code* BatchCodes::WithId(ContentId id) const {
  const auto found = by_id_.find(id);
  return found != by_id_.end() ? found->second : nullptr;
}

BatchCodes::KnownCode& BatchCodes::Numbered(uint32_t number) {
  KnownCode& known = known_[number];
  if (known.code == nullptr) {
    known.code = codes_.at(number);
    known.id = IdOfContent(Encode(*known.code));
  }
  return known;
}

std::string_view BatchCodes::Encode(const v1::Code& code) {
  // The number is written first, after a byte for its tag. To copy the code would take far longer.
  static_assert(v1::Code::kNumberFieldNumber == 1);
  code.SerializeToString(&scratch_);
  return std::string_view(scratch_).substr(1 + protozero::length_of_varint(code.number()));
}

}  // namespace treefall
