#include "daemon/ingest/stack_analyser.h"

#include <type_traits>

#include "daemon/ingest/shorten.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

template <typename Plain>
uint64_t HashOfBytes(const Plain* items, size_t count) {
  static_assert(std::has_unique_object_representations_v<Plain>);
  return IdOfContent({reinterpret_cast<const char*>(items), count * sizeof(Plain)});
}

std::optional<int32_t> LineOf(const FrameRecord& record) {
  v1::Frame frame;
  if (!frame.ParseFromString(record.encoded) || !frame.has_line()) return std::nullopt;
  return frame.line();
}

}  // namespace

absl::StatusOr<std::shared_ptr<const AnalysedStack>> StackAnalyser::Analyse(
    const v1::Stack& stack) {
  return stack.frames().empty() ? AnalyseRaw(stack.raw()) : AnalyseFrames(stack);
}

absl::StatusOr<std::shared_ptr<const AnalysedStack>> StackAnalyser::AnalyseRaw(
    const v1::RawFrames& raw) {
  frame_keys_.clear();
  for (int i = 0; i < raw.codes_size(); ++i) {
    frame_keys_.push_back({CodeNumbered(raw.codes(i)).record->id, RawFrameAt(raw, i)});
  }
  const uint64_t key = HashOfBytes(frame_keys_.data(), frame_keys_.size());
  if (auto known = cache_.stacks.Find(key)) return known;

  StackRecord record;
  std::vector<KeyFrame> frames;
  for (int i = 0; i < raw.codes_size(); ++i) {
    KnownCode& code = CodeNumbered(raw.codes(i));
    std::shared_ptr<const FrameRecord> frame = FrameAt(frame_keys_[i], code);
    frames.push_back(KeyFrameOf(*code.code, LineOf(*frame)));
    record.Append(std::move(frame));
  }
  return Keep(key, std::move(record), frames);
}

absl::StatusOr<std::shared_ptr<const AnalysedStack>> StackAnalyser::AnalyseFrames(
    const v1::Stack& stack) {
  const uint64_t key = IdOfContent(stack.SerializeAsString());
  if (auto known = cache_.stacks.Find(key)) return known;

  StackRecord record;
  std::vector<KeyFrame> frames;
  for (const v1::Frame& sent : stack.frames()) {
    v1::Frame frame = sent;
    frame.clear_code();  // Only the daemon gives codes their ids.
    FrameRecord stored(frame, nullptr);
    const ContentId id = stored.id;
    const size_t bytes = stored.encoded.size();
    record.Append(cache_.frames.Keep(id, std::move(stored), bytes));
    frames.push_back(KeyFrameOf(sent));
  }
  return Keep(key, std::move(record), frames);
}

StackAnalyser::KnownCode& StackAnalyser::CodeNumbered(uint32_t number) {
  KnownCode& known = known_codes_[number];
  if (known.code == nullptr) {
    known.code = codes_.at(number);
    v1::Code unnumbered = *known.code;
    unnumbered.clear_number();
    SharedRecord record(unnumbered.SerializeAsString());
    const ContentId id = record.id;
    const size_t bytes = record.encoded.size();
    known.record = cache_.codes.Keep(id, std::move(record), bytes);
  }
  return known;
}

std::shared_ptr<const FrameRecord> StackAnalyser::FrameAt(const FrameKey& key, KnownCode& code) {
  const uint64_t hash = HashOfBytes(&key, 1);
  if (auto known = cache_.frames.Find(hash)) return known;
  if (code.placer == nullptr) code.placer = std::make_unique<FramePlacer>(*code.code);
  v1::Frame frame = code.placer->Place(key.raw);
  frame.set_code(key.code);
  return cache_.frames.Keep(hash, FrameRecord(frame, code.record), frame.ByteSizeLong());
}

absl::StatusOr<std::shared_ptr<const AnalysedStack>> StackAnalyser::Keep(
    uint64_t key, StackRecord record, std::span<const KeyFrame> frames) {
  size_t bytes = record.nodes().capacity() * sizeof(StackRecord::Node);
  AnalysedStack stack{std::move(record)};
  if (!frames.empty()) {
    const KeyFrame raising = RaisingFrame(frames);
    std::shared_ptr<const StatementIndex> statements;
    if (!raising.source.empty()) {
      TREEFALL_ASSIGN(statements, sources_.Statements(raising.source));
    }
    stack.statement_key = StatementKey(raising, statements.get());
    stack.site = std::make_shared<const Site>(
        Site{Shorten(raising.file), Shorten(raising.function), raising.line});
    bytes += sizeof(Site) + stack.site->file.size() + stack.site->function.size();
  }
  return cache_.stacks.Keep(key, std::move(stack), bytes);
}

}  // namespace treefall
