#include "daemon/service/ingest/batch_codes.h"

#include <protozero/pbf_reader.hpp>

#include "absl/container/flat_hash_set.h"
#include "analysis/remap/remapper.h"
#include "common/status_macros.h"
#include "daemon/service/limits/size_estimate.h"

namespace treefall {
namespace {

struct Numbered {
  uint32_t number = 0;  // 0 if that is not its first field.
  std::string_view rest;
};

Numbered TakeNumber(std::string_view code) try {
  protozero::pbf_reader fields(code.data(), code.size());
  if (!fields.next() || fields.tag() != v1::Code::kNumberFieldNumber ||
      fields.wire_type() != protozero::pbf_wire_type::varint) {
    return {};
  }
  const uint32_t number = fields.get_uint32();
  return {number, code.substr(code.size() - fields.length())};
} catch (const protozero::exception&) {
  return {};
}

bool MayHaveNumber(std::string_view code) try {
  return protozero::pbf_reader(code.data(), code.size()).next(v1::Code::kNumberFieldNumber);
} catch (const protozero::exception&) {
  return true;
}

absl::Status Parse(std::string_view bytes, v1::Code& code) {
  const bool is_code = code.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
  return is_code ? absl::OkStatus() : MalformedError(v1::IngestRequest());
}

ContentId IdOfSources(const v1::Code& code) {
  v1::Code sources;
  sources.set_source(code.source());
  *sources.mutable_lineage() = code.lineage();
  return IdOfContent(sources.SerializeAsString());
}

}  // namespace

absl::StatusOr<BatchCodes> BatchCodes::Read(v1::Batch& batch, const EncodedBatches::Batch& encoded,
                                            ProjectCache& cache) {
  std::vector<uint64_t> keys;
  keys.reserve(encoded.codes.size());
  for (const std::string_view code : encoded.codes)
    keys.push_back(IdOfContent(TakeNumber(code).rest));
  const std::vector<const SentCode*> known = cache.sent_codes.FindEach(keys);

  BatchCodes codes(cache);
  codes.codes_.reserve(keys.size());
  codes.ids_.reserve(keys.size());
  absl::flat_hash_set<ContentId> sources;
  for (size_t i = 0; i < keys.size(); ++i) {
    const auto [number, rest] = TakeNumber(encoded.codes[i]);
    const SentCode* sent = known[i];
    if (number == 0 || (sent == nullptr && (cache.IsFull() || MayHaveNumber(rest)))) {
      TREEFALL_TRY(Parse(encoded.codes[i], *batch.add_codes()));
      continue;
    }
    if (sent == nullptr) {
      v1::Code code;
      TREEFALL_TRY(Parse(rest, code));
      SentCode met{IdOfContent(codes.Encode(code)), IdOfSources(code), CodeSummary(code),
                   std::move(code)};
      const size_t bytes = SizeEstimator(*v1::Code::descriptor()).EstimateBytes(rest);
      sent = cache.sent_codes.Keep(keys[i], std::move(met), bytes).get();
    }
    IndexCode(number, {&sent->code, sent->summary}, codes.codes_);
    codes.ids_.emplace(number, sent->id);
    if (sources.insert(sent->sources).second) codes.naming_sources_.push_back(&sent->code);
  }
  for (const v1::Code& code : batch.codes()) {
    IndexCode(code.number(), {&code, CodeSummary(code)}, codes.codes_);
    codes.naming_sources_.push_back(&code);
  }
  return codes;
}

ContentId BatchCodes::IdOf(uint32_t number) {
  ContentId& id = ids_[number];
  if (id == 0) id = IdOfContent(Encode(*codes_.at(number).code));
  return id;
}

v1::Stack BatchCodes::Expand(const v1::Stack& sent) {
  v1::Stack stack;
  for (const v1::Frame& frame : sent.frames()) {
    // Only the daemon remaps frames, and gives codes their ids.
    v1::Frame& taken = *stack.add_frames() = frame;
    UndoRemap(taken);
    taken.clear_code();
  }
  for (int i = 0; i < sent.raw().codes_size(); ++i) {
    const uint32_t number = sent.raw().codes(i);
    const v1::Code& code = *codes_.at(number).code;
    const ContentId id = IdOf(number);
    std::unique_ptr<FramePlacer>& placer = placers_[number];
    if (placer == nullptr) {
      placer = std::make_unique<FramePlacer>(code);
      if (cache_->codes.Find(id) == nullptr) {
        const std::string_view encoded = Encode(code);
        cache_->codes.Keep(id, SharedRecord(std::string(encoded)), encoded.size());
      }
      by_id_.emplace(id, &code);
    }
    v1::Frame& frame = *stack.add_frames() = placer->Place(RawFrameAt(sent.raw(), i));
    frame.set_code(id);
    NameFrame(code, frame);
  }
  return stack;
}

const v1::Code* BatchCodes::WithId(ContentId id) const {
  const auto found = by_id_.find(id);
  return found != by_id_.end() ? found->second : nullptr;
}

std::string_view BatchCodes::Encode(const v1::Code& code) {
  // The number is written first. To copy the code would take far longer.
  static_assert(v1::Code::kNumberFieldNumber == 1);
  code.SerializeToString(&scratch_);
  return code.number() == 0 ? std::string_view(scratch_) : TakeNumber(scratch_).rest;
}

}  // namespace treefall
