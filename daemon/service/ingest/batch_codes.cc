#include "daemon/service/ingest/batch_codes.h"

#include <protozero/pbf_reader.hpp>

#include "absl/container/flat_hash_set.h"
#include "analysis/remap/remapper.h"
#include "common/status_macros.h"
#include "daemon/service/limits/size_estimate.h"

namespace treefall {
namespace {

struct NumberedCode {
  uint32_t number = 0;  // 0 if the number is not the first field.
  std::string_view rest;
};

NumberedCode SplitNumber(std::string_view code) try {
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

absl::Status ParseCode(std::string_view bytes, v1::Code& code) {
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
    keys.push_back(IdOfContent(SplitNumber(code).rest));
  const std::vector<const ParsedCode*> known = cache.parsed_codes.FindEach(keys);

  BatchCodes codes(cache);
  codes.by_number_.reserve(keys.size());
  codes.ids_.reserve(keys.size());
  absl::flat_hash_set<ContentId> sources;
  for (size_t i = 0; i < keys.size(); ++i) {
    const auto [number, rest] = SplitNumber(encoded.codes[i]);
    const ParsedCode* sent = known[i];
    if (number == 0 || (sent == nullptr && (cache.IsFull() || MayHaveNumber(rest)))) {
      TREEFALL_TRY(ParseCode(encoded.codes[i], *batch.add_codes()));
      continue;
    }
    if (sent == nullptr) {
      v1::Code code;
      TREEFALL_TRY(ParseCode(rest, code));
      ParsedCode entry{IdOfContent(codes.Encode(code)), IdOfSources(code), CodeSummary(code),
                       std::move(code)};
      const size_t bytes = SizeEstimator(*v1::Code::descriptor()).EstimateBytes(rest);
      sent = cache.parsed_codes.Insert(keys[i], std::move(entry), bytes).get();
    }
    IndexCode(number, {&sent->code, sent->summary}, codes.by_number_);
    codes.ids_.emplace(number, sent->id);
    if (sources.insert(sent->sources).second) codes.distinct_by_source_.push_back(&sent->code);
  }
  for (const v1::Code& code : batch.codes()) {
    IndexCode(code.number(), {&code, CodeSummary(code)}, codes.by_number_);
    codes.distinct_by_source_.push_back(&code);
  }
  return codes;
}

ContentId BatchCodes::IdOf(uint32_t number) {
  ContentId& id = ids_[number];
  if (id == 0) id = IdOfContent(Encode(*by_number_.at(number).code));
  return id;
}

v1::Stack BatchCodes::Expand(const v1::Stack& sent) {
  v1::Stack stack;
  for (const v1::Frame& frame : sent.frames()) {
    // Only the daemon remaps frames, and gives codes their ids.
    v1::Frame& copy = *stack.add_frames() = frame;
    UndoRemap(copy);
    copy.clear_code();
  }
  for (int i = 0; i < sent.raw().codes_size(); ++i) {
    const uint32_t number = sent.raw().codes(i);
    const v1::Code& code = *by_number_.at(number).code;
    const ContentId id = IdOf(number);
    std::unique_ptr<FramePlacer>& placer = placers_[number];
    if (placer == nullptr) {
      placer = std::make_unique<FramePlacer>(code);
      if (cache_->codes.Find(id) == nullptr) {
        const std::string_view encoded = Encode(code);
        cache_->codes.Insert(id, SharedRecord(std::string(encoded)), encoded.size());
      }
      by_id_.emplace(id, &code);
    }
    v1::Frame& frame = *stack.add_frames() = placer->Place(RawFrameAt(sent.raw(), i));
    frame.set_code(id);
    CopyCodeToFrame(code, frame);
  }
  return stack;
}

const v1::Code* BatchCodes::FindById(ContentId id) const {
  const auto found = by_id_.find(id);
  return found != by_id_.end() ? found->second : nullptr;
}

std::string_view BatchCodes::Encode(const v1::Code& code) {
  // The number is serialized first, so it can be cut off. Copying the code would be far slower.
  static_assert(v1::Code::kNumberFieldNumber == 1);
  code.SerializeToString(&scratch_);
  return code.number() == 0 ? std::string_view(scratch_) : SplitNumber(scratch_).rest;
}

}  // namespace treefall
