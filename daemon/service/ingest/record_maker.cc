#include "daemon/service/ingest/record_maker.h"

#include "absl/container/flat_hash_set.h"
#include "absl/time/time.h"
#include "analysis/graph/frames.h"
#include "analysis/grouping/message_shape.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"
#include "daemon/service/ingest/patterns.h"
#include "storage/model/report_body.h"

namespace treefall {
namespace {

// A time that is still to come would hold a report at the top of every list.
int64_t TimeOf(v1::Report& report, int64_t now) {
  constexpr int64_t kSkewNanos = 1'000'000'000;
  const int64_t time = report.time_unix_nanos();
  if (time <= now + kSkewNanos) return time != 0 ? time : now;
  v1::Pair& detail = *report.add_details();
  detail.set_name("sender.time");
  detail.set_value(
      absl::FormatTime("%Y-%m-%dT%H:%M:%E6SZ", absl::FromUnixNanos(time), absl::UTCTimeZone()));
  return now;
}

void AddShapes(const v1::Report& report, const IssueRecord& issue, ReportRecord& record) {
  absl::flat_hash_set<std::string> seen;
  const std::string* before = nullptr;
  for (const uint32_t leaf : issue.leaves) {
    const std::string& message = report.exceptions(static_cast<int>(leaf)).message();
    if (before != nullptr && *before == message) continue;
    std::string shape = MessageShape(message);
    if (issue.leaves.size() == 1 || seen.insert(shape).second) {
      record.shapes.push_back({issue.leaves.front(), std::move(shape),
                               Shorten(message, kListedTextBytes), before == nullptr});
    }
    before = &message;
  }
}

}  // namespace

void AddTexts(const v1::Report& report, ReportRecord& record) {
  for (const IssueRecord& issue : record.pattern->issues) AddShapes(report, issue, record);
  record.messages.reserve(report.exceptions_size());
  for (const v1::Exception& each : report.exceptions()) record.messages.push_back(each.message());
  record.tags.reserve(report.tags_size());
  for (const v1::Pair& tag : report.tags()) record.tags.emplace_back(tag.name(), tag.value());
}

absl::StatusOr<ReportRecord> RecordMaker::Make(v1::Report& report,
                                               std::span<const std::string_view> locals) {
  CountWithoutInlined(report);
  ReportRecord record{
      .id = report.id(), .time_unix_nanos = TimeOf(report, now_), .received_unix_nanos = now_};
  record.origin =
      report.has_origin() ? std::make_shared<const OriginRecord>(report.origin()) : origin_record_;
  TREEFALL_ASSIGN(record.pattern, PatternOf(report));
  AddTexts(report, record);
  if (report.has_trail()) PlaceTrail(*report.mutable_trail(), record);

  const IssueRecord& first = record.pattern->issues.front();
  record.type = first.type;
  record.message = record.shapes.front().message;
  record.body = PackBody(report, first.leaves.front(), record, locals);
  return record;
}

absl::StatusOr<std::shared_ptr<const PatternRecord>> RecordMaker::PatternOf(
    const v1::Report& report) {
  const v1::Origin& origin = report.has_origin() ? report.origin() : origin_;
  const ContentId id = PatternId(report, origin, codes_, scratch_);
  TREEFALL_ASSIGN(const int64_t uploads, library_.UploadsVersion(origin.release()));
  const uint64_t key = id + uploads;
  if (auto known = cache_.patterns.Find(key)) return known;

  v1::Report outline = OutlineOf(report, origin);
  for (const v1::Stack& stack : report.stacks()) *outline.add_stacks() = codes_.Expand(stack);
  const auto code_of = [&](ContentId code) { return codes_.WithId(code); };
  TREEFALL_ASSIGN(PatternRecord pattern,
                  MakePattern(id, project_, std::move(outline), code_of, library_, cache_));
  const size_t bytes = HeapBytes(pattern);
  return cache_.patterns.Keep(key, std::move(pattern), bytes);
}

// Its frames stay in the report's body, and leave their names to their codes.
void RecordMaker::PlaceTrail(v1::Stack& trail, ReportRecord& record) {
  v1::Stack placed = codes_.Expand(trail);
  absl::flat_hash_set<ContentId> seen;
  for (int i = 0; i < trail.raw().lines_size(); ++i) {
    v1::Frame& frame = *placed.mutable_frames(i);
    if (seen.insert(frame.code()).second) record.codes.push_back(cache_.codes.Find(frame.code()));
    UnnameFrame(frame);
    // The interpreter's event has the last word on the line.
    if (const int32_t line = trail.raw().lines(i); line >= 0 && line != frame.line()) {
      frame.set_line(line);
      frame.clear_column();
    }
  }
  trail = std::move(placed);
}

}  // namespace treefall
