#include "agent/courier/report_batch.h"

#include <protozero/pbf_reader.hpp>

namespace treefall::courier {
namespace {

constexpr size_t kFieldFramingBytes = 6;  // The most that a tag and a length take.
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
    : names_(names),
      max_bytes_(max_bytes),
      arena_(LargeBlocks()),
      request_(google::protobuf::Arena::CreateMessage<v1::IngestRequest>(&arena_)) {
  names.Trim();
  for (auto& [path, segment] : backlog.segments()) TakeFrom(segment, max_reports);
}

void ReportBatch::TakeFrom(Segment& segment, size_t max_reports) {
  const spool::SegmentReader& reader = segment.reader();
  uint64_t at = reader.delivered();
  const uint64_t end = reader.end();
  batch_ = nullptr;
  while (at < end && reports_ < max_reports && !is_full_) {
    if (batch_ == nullptr) segment.IndexUpTo(at);
    const std::optional<spool::SegmentReader::Found> found = reader.Next(at, end);
    if (const uint64_t next = found ? found->start : end; next > at) {
      items_.push_back({&segment, next, false, !reader.IsBlank(at, next)});
    }
    if (!found) break;
    segment.Index(*found);
    const bool is_report = found->record.kind == spool::RecordKind::kReport;
    const bool added = is_report && AddReport(segment, *found);
    if (is_full_) break;
    items_.push_back({&segment, found->end, added, is_report && !added});
    at = found->end;
  }
}

bool ReportBatch::AddReport(Segment& segment, const spool::SegmentReader::Found& found) {
  const std::string_view origin = segment.OriginAt(found.start);
  if (batch_ == nullptr || origin.data() != origin_) {
    batch_ = request_->add_batches();
    origin_ = origin.data();
    codes_.clear();
    if (!Parse(origin, batch_->mutable_origin())) batch_->clear_origin();
    bytes_ += origin.size() + 2 * kFieldFramingBytes;
  }
  const int codes_before = batch_->codes_size();
  std::string report(found.record.payload);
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
  bytes_ += report.size() + kFieldFramingBytes;
  is_full_ = reports_ > 0 && bytes_ > max_bytes_;
  if (is_full_) {
    batch_->mutable_codes()->DeleteSubrange(codes_before, batch_->codes_size() - codes_before);
    if (EncodedReports(*batch_).empty()) request_->mutable_batches()->RemoveLast();
    return false;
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
    const std::string_view encoded = segment.Code(number);
    v1::Code* code = batch_->add_codes();
    if (encoded.empty() || !Parse(encoded, code)) {
      code->Clear();
      code->set_number(number);
      code->set_file("<damaged in the spool>");
      code->set_function("<unknown>");
    }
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
  return names_.Source(hash);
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
  Outcome outcome;
  const Segment* held = nullptr;  // The segment with a report that must be sent again.
  int index = 0;
  for (const Item& item : items_) {
    bool lost = item.is_loss;
    if (item.is_report) {
      const v1::IngestResult::Outcome result = index < response.results_size()
                                                   ? response.results(index).outcome()
                                                   : v1::IngestResult::OUTCOME_UNSPECIFIED;
      ++index;
      lost = result == v1::IngestResult::OUTCOME_INVALID;
      if (!lost && result != v1::IngestResult::OUTCOME_STORED &&
          result != v1::IngestResult::OUTCOME_DUPLICATE) {
        held = item.segment;
        outcome.complete = false;
      }
    }
    if (item.segment == held) continue;
    item.segment->reader().MarkDelivered(item.end, lost ? 1 : 0);
    outcome.lost += lost ? 1 : 0;
  }
  return outcome;
}

}  // namespace treefall::courier
