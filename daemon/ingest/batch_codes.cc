#include "daemon/ingest/batch_codes.h"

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
    if (known.placer == nullptr) known.placer = std::make_unique<FramePlacer>(*known.code);
    v1::Frame& frame = *stack.add_frames() = known.placer->Place(RawFrameAt(sent.raw(), i));
    frame.set_code(known.record->id);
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
    v1::Code unnumbered = *known.code;
    unnumbered.clear_number();
    SharedRecord record(unnumbered.SerializeAsString());
    const ContentId id = record.id;
    const size_t bytes = record.encoded.size();
    known.record = cache_.codes.Keep(id, std::move(record), bytes);
    by_id_.emplace(id, known.code);
  }
  return known;
}

}  // namespace treefall
