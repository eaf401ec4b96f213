#include "agent/courier/report_batch.h"

#include <protozero/pbf_reader.hpp>

#include "agent/spool/shared_sources.h"

namespace treefall::courier {
namespace {

constexpr size_t kFieldFramingBytes = 6;  // The most that a tag and a length take.
constexpr size_t kRepeatsBytes = 22;      // The most that the two fields of a count take.
constexpr auto kLengthDelimited = protozero::pbf_wire_type::length_delimited;

google::protobuf::ArenaOptions LargeBlocks() {
  google::protobuf::ArenaOptions options;
  options.max_block_size = size_t{1} << 20;
  return options;
}

bool Parse(std::string_view bytes, google::protobuf::MessageLite* message) {
  return message->ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
}

// Reports stay encoded as they are in the spool. Parsing and serializing each one would take longer
// than all the courier's other work.
google::protobuf::UnknownFieldSet& EncodedReports(v1::Batch& batch) {
  return *v1::Batch::GetReflection()->MutableUnknownFields(&batch);
}

// Returns false if `encoded` is not a report.
bool Edit(std::string& encoded, absl::FunctionRef<void(v1::Report&)> edit) {
  v1::Report report;
  if (!report.ParseFromString(encoded)) return false;
  edit(report);
  return report.SerializeToString(&encoded);
}

}  // namespace

ReportBatch::ReportBatch(Backlog& backlog, size_t max_reports, NativeSymbolizer& names,
                         size_t max_bytes)
    : backlog_(backlog),
      names_(names),
      max_bytes_(max_bytes),
      arena_(LargeBlocks()),
      request_(google::protobuf::Arena::CreateMessage<v1::IngestRequest>(&arena_)) {
  names.Trim();
  for (const Backlog::Item& item : backlog.Select(max_reports, max_bytes)) {
    const bool is_added = AddReport(*item.segment, *item.entry);
    if (is_full_) break;
    items_.push_back({item.segment, item.entry, is_added});
  }
}

bool ReportBatch::AddReport(const Segment& segment, const Segment::Entry& entry) {
  const std::optional<std::string_view> payload = segment.Report(entry);
  if (!payload) return false;
  const std::string_view origin = segment.OriginAt(entry.start);
  if (std::exchange(segment_, &segment) != &segment || origin.data() != origin_) {
    batch_ = request_->add_batches();
    origin_ = origin.data();
    codes_.clear();
    if (!Parse(origin, batch_->mutable_origin())) batch_->clear_origin();
    bytes_ += origin.size() + 2 * kFieldFramingBytes;
  }
  const int codes_before = batch_->codes_size();
  std::string report(*payload);
  try {
    bool has_modules = false;
    for (protozero::pbf_reader fields(report); fields.next();) {
      const bool is_stack = fields.tag() == v1::Report::kStacksFieldNumber ||
                            fields.tag() == v1::Report::kTrailFieldNumber;
      has_modules = has_modules || fields.tag() == v1::Report::kModulesFieldNumber;
      if (is_stack && fields.wire_type() == kLengthDelimited) {
        const protozero::data_view stack = fields.get_view();
        AddCodes(segment, {stack.data(), stack.size()});
      } else {
        fields.skip();
      }
    }
    if (has_modules && !Edit(report, [&](v1::Report& whole) { names_.AddSymbols(whole); }))
      return false;
  } catch (const protozero::exception&) {
    return false;
  }
  bytes_ += report.size() + kFieldFramingBytes + (entry.counter ? kRepeatsBytes : 0);
  is_full_ = reports_ > 0 && bytes_ > max_bytes_;
  if (is_full_) {
    batch_->mutable_codes()->DeleteSubrange(codes_before, batch_->codes_size() - codes_before);
    if (EncodedReports(*batch_).empty()) request_->mutable_batches()->RemoveLast();
    return false;
  }
  if (const spool::Counters::Counter counter = backlog_.Freeze(entry); counter.repeats > 0) {
    v1::Report repeats;
    repeats.set_repeats(counter.repeats);
    repeats.set_last_repeat_unix_nanos(counter.last_unix_nanos);
    repeats.AppendToString(&report);
  }
  *EncodedReports(*batch_).AddLengthDelimited(v1::Batch::kReportsFieldNumber) = std::move(report);
  ++reports_;
  return true;
}

void ReportBatch::AddCodes(const Segment& segment, std::string_view stack) {
  protozero::pbf_reader fields(stack.data(), stack.size());
  if (!fields.next(v1::Stack::kRawFieldNumber, kLengthDelimited)) return;
  protozero::pbf_reader raw = fields.get_message();
  if (!raw.next(v1::RawFrames::kCodesFieldNumber, kLengthDelimited)) return;
  for (const uint32_t number : raw.get_packed_uint32()) {
    if (!codes_.insert(number).second) continue;
    std::string_view encoded = segment.Code(number);
    if (const std::string hash(segment.SharedCodeHash(number)); !hash.empty()) {
      if (const std::string_view file = SharedFile(hash); spool::HashOfCode(file) == hash)
        encoded = file;
    }
    v1::Code* code = batch_->add_codes();
    if (encoded.empty() || !Parse(encoded, code)) {
      code->Clear();
      code->set_file("<damaged in the spool>");
      code->set_function("<unknown>");
    }
    code->set_number(number);
    bytes_ += code->ByteSizeLong() + kFieldFramingBytes;
  }
}

void ReportBatch::EditReports(absl::FunctionRef<void(v1::Report&)> edit) {
  for (v1::Batch& batch : *request_->mutable_batches()) {
    google::protobuf::UnknownFieldSet& reports = EncodedReports(batch);
    for (int i = 0; i < reports.field_count(); ++i) {
      Edit(*reports.mutable_field(i)->mutable_length_delimited(), edit);
    }
  }
}

std::string_view ReportBatch::Source(const std::string& hash) const {
  const Segment* searched = nullptr;
  for (const Item& item : items_) {
    if (std::exchange(searched, item.segment) == item.segment) continue;
    if (const std::string_view source = searched->Source(hash); !source.empty()) return source;
  }
  const std::string_view shared = SharedFile(hash);
  return shared.empty() ? names_.Source(hash) : shared;
}

std::string_view ReportBatch::SharedFile(const std::string& hash) const {
  auto [file, is_new] = shared_files_.try_emplace(hash);
  if (is_new)
    file->second = spool::ReadSharedSource(spool::SharedSourcePath(backlog_.folder(), hash));
  return file->second;
}

void ReportBatch::ForgetSource(const std::string& hash) {
  const auto forget = [&](v1::Report& report) {
    for (v1::Stack& stack : *report.mutable_stacks()) {
      for (v1::Frame& frame : *stack.mutable_frames()) {
        if (frame.source() == hash) frame.clear_source();
      }
    }
  };
  for (v1::Batch& batch : *request_->mutable_batches()) {
    google::protobuf::UnknownFieldSet& reports = EncodedReports(batch);
    for (int i = 0; i < reports.field_count(); ++i) {
      std::string& encoded = *reports.mutable_field(i)->mutable_length_delimited();
      if (encoded.find(hash) != std::string::npos) Edit(encoded, forget);
    }
    for (v1::Code& code : *batch.mutable_codes()) {
      if (code.source() == hash) code.clear_source();
      for (v1::Ancestor& ancestor : *code.mutable_lineage()) {
        if (ancestor.text() == hash) ancestor.clear_text();
        if (ancestor.source_map() == hash) ancestor.clear_source_map();
      }
    }
  }
}

ReportBatch::Outcome ReportBatch::ApplyResponse(const v1::IngestResponse& response) {
  using State = Segment::Entry::State;
  int index = 0;
  for (const Item& item : items_) {
    v1::IngestResult::Outcome result = v1::IngestResult::OUTCOME_INVALID;
    if (item.is_sent) {
      result = index < response.results_size() ? response.results(index++).outcome()
                                               : v1::IngestResult::OUTCOME_UNSPECIFIED;
    }
    const bool is_stored =
        result == v1::IngestResult::OUTCOME_STORED || result == v1::IngestResult::OUTCOME_DUPLICATE;
    backlog_.Settle(*item.entry, is_stored                                     ? State::kStored
                                 : result == v1::IngestResult::OUTCOME_INVALID ? State::kLost
                                                                               : State::kHeld);
  }
  return {.lost = backlog_.Commit(), .complete = backlog_.held() == 0};
}

}  // namespace treefall::courier
