#include "daemon/ingest/record_maker.h"

#include "absl/container/flat_hash_set.h"
#include "analysis/grouping/message_shape.h"
#include "daemon/ingest/patterns.h"
#include "daemon/ingest/shorten.h"
#include "storage/report_body.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

void AddShapes(const v1::Report& report, const IssueRecord& issue, ReportRecord& record) {
  absl::flat_hash_set<std::string> seen;
  const std::string* before = nullptr;
  for (const uint32_t leaf : issue.leaves) {
    const std::string& message = report.exceptions(static_cast<int>(leaf)).message();
    if (before != nullptr && *before == message) continue;
    std::string shape = MessageShape(message);
    if (issue.leaves.size() == 1 || seen.insert(shape).second) {
      record.shapes.push_back(
          {issue.leaves.front(), std::move(shape), Shorten(message), before == nullptr});
    }
    before = &message;
  }
}

void AddMessages(const v1::Report& report, ReportRecord& record) {
  const std::string* before = nullptr;
  for (const v1::Exception& exception : report.exceptions()) {
    if (before != nullptr && *before == exception.message()) continue;
    if (before != nullptr) record.messages.push_back('\n');
    before = &exception.message();
    record.messages.append(*before);
  }
}

}  // namespace

absl::StatusOr<ReportRecord> RecordMaker::Make(v1::Report& report) {
  ReportRecord record{
      .id = report.id(),
      .time_unix_nanos = report.time_unix_nanos() != 0 ? report.time_unix_nanos() : now_,
      .received_unix_nanos = now_};
  record.origin =
      report.has_origin() ? std::make_shared<const OriginRecord>(report.origin()) : origin_record_;
  TREEFALL_ASSIGN(record.pattern, PatternOf(report));
  for (const IssueRecord& issue : record.pattern->issues) AddShapes(report, issue, record);
  AddMessages(report, record);
  for (const v1::Pair& tag : report.tags()) record.tags.push_back(TagId(tag.name(), tag.value()));

  const IssueRecord& first = record.pattern->issues.front();
  record.type = first.type;
  record.message = record.shapes.front().message;
  record.body = PackBody(report, first.leaves.front(), record);
  return record;
}

absl::StatusOr<std::shared_ptr<const PatternRecord>> RecordMaker::PatternOf(
    const v1::Report& report) {
  const v1::Origin& origin = report.has_origin() ? report.origin() : origin_;
  const ContentId id = PatternId(report, origin, codes_, scratch_);
  if (auto known = cache_.patterns.Find(id)) return known;

  v1::Report outline = OutlineOf(report, origin);
  for (const v1::Stack& stack : report.stacks()) *outline.add_stacks() = codes_.Expand(stack);
  TREEFALL_ASSIGN(PatternRecord pattern,
                  MakePattern(id, project_, std::move(outline), sources_, cache_));
  const size_t bytes = HeapBytes(pattern);
  return cache_.patterns.Keep(id, std::move(pattern), bytes);
}

}  // namespace treefall
