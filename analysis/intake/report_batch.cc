#include "analysis/intake/report_batch.h"

#include <xxhash.h>

#include <map>
#include <utility>

#include "analysis/grouping/key_parts.h"
#include "analysis/intake/repeated_frames.h"
#include "analysis/intake/v1_report.h"
#include "common/text/unicode.h"

namespace treefall::intake {
namespace {

using google::protobuf::RepeatedPtrField;

// Truncates a report to the limits, and records in it which limits applied.
class Truncator {
 public:
  Truncator(v1::Report& report, const Limits& limits) : report_(report), limits_(limits) {}

  void Run() && {
    TruncateExceptions();
    for (v1::Exception& exception : *report_.mutable_exceptions()) {
      TruncateText(*exception.mutable_type());
      TruncateText(*exception.mutable_message());
      TruncateText(*exception.mutable_stack_text());
      for (std::string& note : *exception.mutable_notes()) TruncateText(note);
      TruncateLocals(exception.stack(), *exception.mutable_locals());
      for (v1::Crossing& crossing : *exception.mutable_crossings()) {
        const auto [start, size] = GapOf(report_.stacks(static_cast<int>(exception.stack())));
        const auto frame = static_cast<int>(crossing.frame());
        if (frame > start) crossing.set_frame(std::max(start, frame - size));
      }
    }
    for (v1::Thread& thread : *report_.mutable_threads()) {
      TruncateLocals(thread.stack(), *thread.mutable_locals());
    }
    for (v1::Stack& stack : *report_.mutable_stacks()) TruncateFrames(stack);
    TruncatePairs(*report_.mutable_tags());
    TruncatePairs(*report_.mutable_details());
    for (v1::Breadcrumb& crumb : *report_.mutable_breadcrumbs()) {
      TruncateText(*crumb.mutable_message());
      TruncatePairs(*crumb.mutable_data());
    }
    report_.set_transaction(KeyText(report_.transaction()));
    if (report_.has_v1_report()) TruncateV1Report(*report_.mutable_v1_report());
    for (const auto& [limit, count] : cuts_) {
      v1::Cut& cut = *report_.add_cuts();
      cut.set_limit(limit);
      cut.set_count(count);
    }
  }

 private:
  void TruncateV1Report(v1::Report& old) const {
    Truncator truncator(old, limits_);
    auto& parts = *old.mutable_fingerprint();
    parts.erase(parts.begin() + std::min(parts.size(), kMaxV1FingerprintParts), parts.end());
    for (std::string& part : parts) truncator.TruncateText(part);
    std::move(truncator).Run();
    old.clear_cuts();
  }

  void TruncateText(std::string& text) {
    TruncateTo(text, limits_.max_message_bytes, "max_message_bytes");
  }

  void TruncateTo(std::string& text, size_t max, const char* limit) {
    if (text.size() <= max) return;
    text = Shorten(text, max + 3);
    ++cuts_[limit];
  }

  void TruncatePairs(RepeatedPtrField<v1::Pair>& pairs) {
    for (v1::Pair& pair : pairs) TruncateText(*pair.mutable_value());
  }

  void TruncateExceptions() {
    const size_t max = limits_.max_exceptions;
    if (std::cmp_less_equal(report_.exceptions_size(), max)) return;
    cuts_["max_exceptions"] = report_.exceptions_size() - max;
    auto& all = *report_.mutable_exceptions();
    all.erase(all.begin() + static_cast<int>(max), all.end());
    for (v1::Exception& exception : all) {
      if (exception.cause() >= max) exception.clear_cause();
      if (exception.context() >= max) exception.clear_context();
      auto& members = *exception.mutable_children();
      const auto lost = std::ranges::remove_if(members, [&](uint32_t at) { return at >= max; });
      exception.set_children_omitted(exception.children_omitted() + lost.size());
      members.erase(lost.begin(), lost.end());
    }
  }

  // A long stack keeps both ends. Returns the index and the number of the frames to omit.
  std::pair<int, int> GapOf(const v1::Stack& stack) const {
    const auto max = static_cast<int>(std::min<size_t>(limits_.max_frames, stack.frames_size()));
    return {max / 2, stack.frames_size() - max};
  }

  void TruncateLocals(uint32_t stack, RepeatedPtrField<v1::Locals>& all) {
    RepeatedPtrField<v1::Locals> kept;
    for (v1::Locals& locals : all) {
      const auto [start, size] = GapOf(report_.stacks(static_cast<int>(stack)));
      if (std::cmp_greater_equal(locals.frame(), start)) {
        if (std::cmp_less(locals.frame(), start + size)) continue;
        locals.set_frame(locals.frame() - size);
      }
      for (v1::Pair& variable : *locals.mutable_variables()) {
        TruncateTo(*variable.mutable_value(), limits_.max_local_bytes, "max_local_bytes");
      }
      kept.Add(std::move(locals));
    }
    all.Swap(&kept);
  }

  void TruncateFrames(v1::Stack& stack) {
    const auto [start, size] = GapOf(stack);
    if (size == 0) return;
    stack.mutable_frames()->DeleteSubrange(start, size);
    stack.mutable_frames(start)->set_omitted_before(size);
    cuts_["max_frames"] += size;
  }

  v1::Report& report_;
  const Limits& limits_;
  std::map<std::string, uint64_t> cuts_;
};

void ForgetSources(const absl::flat_hash_set<std::string>& hashes, v1::Report& report) {
  for (v1::Stack& stack : *report.mutable_stacks()) {
    for (v1::Frame& frame : *stack.mutable_frames()) {
      if (hashes.contains(frame.source())) frame.clear_source();
    }
  }
}

// Estimates the memory of a report and of the record that is made from it.
size_t EstimateMemory(const v1::Report& report) {
  constexpr size_t kReportBytes = 1536, kFrameBytes = 320, kPairBytes = 128;
  size_t bytes = kReportBytes + 2 * report.ByteSizeLong() +
                 kPairBytes * (report.tags_size() + report.details_size());
  for (const v1::Stack& stack : report.stacks()) bytes += kFrameBytes * stack.frames_size();
  return bytes;
}

}  // namespace

void ReportBatch::Add(v1::Report report) {
  Masker masker(names_);
  Add(std::move(report), masker, nullptr);
}

void ReportBatch::Add(v1::Report report, Masker& masker,
                      const Masker::AddFingerprint& add_fingerprint) {
  masker.Mask(report, add_fingerprint);
  DropExcerptsAsInV1(report);
  ExpandRepeatedFrames(report, repeated_frame_budget_);
  if (report.has_v1_report())
    ExpandRepeatedFrames(*report.mutable_v1_report(), repeated_frame_budget_);
  Truncator(report, limits_).Run();
  if (reserve_ && status_.ok()) status_ = reserve_(EstimateMemory(report));
  if (!status_.ok()) return;
  absl::flat_hash_set<std::string> too_large;
  for (v1::Source& source : *report.mutable_sources()) {
    if (source.text().size() > limits_.max_source_bytes) {
      too_large.insert(source.hash());
    } else if (sources_.insert(source.hash()).second) {
      bytes_ += source.text().size();
      *request_.add_sources() = std::move(source);
    }
  }
  report.clear_sources();
  ForgetSources(too_large, report);
  if (report.has_v1_report()) ForgetSources(too_large, *report.mutable_v1_report());
  bytes_ += report.ByteSizeLong();
  *request_.mutable_batches(0)->add_reports() = std::move(report);
}

std::string IdOf(std::string_view content) {
  XXH128_canonical_t hash;
  XXH128_canonicalFromHash(&hash, XXH3_128bits(content.data(), content.size()));
  return {std::begin(hash.digest), std::end(hash.digest)};
}

void AddPair(const std::string& name, const std::string& value, RepeatedPtrField<v1::Pair>& pairs) {
  v1::Pair& pair = *pairs.Add();
  pair.set_name(name);
  pair.set_value(value);
}

}  // namespace treefall::intake
