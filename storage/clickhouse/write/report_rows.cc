#include "storage/clickhouse/write/report_rows.h"

#include <ranges>

#include "common/status_macros.h"
#include "storage/clickhouse/db/marked_text.h"
#include "storage/clickhouse/db/view.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {
namespace {

// More than an issue shows, as daemons do not meet them in the same order.
constexpr int64_t kShapesOfLeaf = 2 * kMostShapes;
constexpr size_t kMostRemembered = 1'000'000;

// Two numbers, and then twelve texts and arrays.
constexpr size_t kEmptyRestBytes = 2 * sizeof(uint64_t) + 12;

// As a traceback's last lines have them, a line for each exception.
std::string TextOf(const ReportRecord& report, const v1::Report& outline, FoldedText& folded) {
  std::string text;
  for (int i = 0; i < outline.exceptions_size() && i < std::ssize(report.messages); ++i) {
    if (i > 0) text.push_back('\n');
    folded.Assign(FullTypeName(outline.exceptions(i)).append(": ").append(report.messages[i]));
    AppendMarked(folded, text);
  }
  return text;
}

void AppendHead(const RowHead& head, bool is_of_id, bool is_gone, std::string& rows) {
  RowWriter row(rows);
  row.Number(head.project).Number(is_of_id ? kIdHour : HourOf(head.time));
  row.Number(is_of_id ? 0 : head.pattern).Text(head.id).Number(is_of_id ? head.pattern : 0);
  row.Number(head.time).Number(head.received).Number(head.arrival).Flag(is_gone);
  if (is_of_id) rows.append(kEmptyRestBytes, '\0');
}

}  // namespace

const char kReportColumnNames[] =
    " (project, hour, pattern, id, owner, time, received, arrival, is_gone, deployment, size, host,"
    " origin, type, shape_leaves, shapes, messages, are_first, text, tag_names, tag_values, codes,"
    " body)";

bool RowMaker::KeepsShape(uint64_t pattern, const ShapeRecord& shape) {
  const uint64_t name = KeyOf({{pattern, shape.leaf}}, shape.shape);
  const std::lock_guard lock(mutex_);
  if (shapes_.contains(name)) return true;
  if (shapes_.size() > kMostRemembered) {
    shapes_.clear();
    shapes_of_leaf_.clear();
  }
  int64_t& known = shapes_of_leaf_[KeyOf(pattern, shape.leaf)];
  if (known == kShapesOfLeaf) return false;
  ++known;
  return shapes_.insert(name).second;
}

absl::StatusOr<std::vector<std::string>> RowMaker::Prepare(const WriteBatch& batch) {
  std::vector<std::string> prepared;
  prepared.reserve(batch.reports.size());
  absl::flat_hash_map<const PatternRecord*, v1::Report> outlines;
  const uint64_t project = IdOfContent(batch.project);
  FoldedText folded;
  for (const ReportRecord& report : batch.reports) {
    const PatternRecord& pattern = *report.pattern;
    const auto [outline, is_new] = outlines.try_emplace(&pattern);
    if (is_new) {
      TREEFALL_ASSIGN(outline->second, OutlineOf(pattern.outline));
    }
    std::string& bytes = prepared.emplace_back();
    bytes.reserve(2 * kRowBytes + WeightOf(report));
    RowWriter row(bytes);
    row.Number(DeploymentOf(pattern.release, pattern.environment)).Number(WeightOf(report));
    row.Text(report.origin->host).Text(report.origin->encoded).Text(report.type);
    const size_t shapes = report.shapes.size();
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) row.Number(shape.leaf);
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) {
      row.Text(KeepsShape(project ^ pattern.id, shape) ? shape.shape : kOtherShapes);
    }
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) row.Text(shape.message);
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) row.Flag(shape.is_first);
    row.Text(TextOf(report, outline->second, folded));
    // Of two tags with one name the last counts, and indexOf finds the first.
    row.Size(report.tags.size());
    for (const auto& [name, value] : report.tags | std::views::reverse) row.Text(name);
    row.Size(report.tags.size());
    for (const auto& [name, value] : report.tags | std::views::reverse) row.Text(value);
    row.Size(report.codes.size());
    for (const auto& code : report.codes) row.Number(code->id);
    row.Text(report.body);
  }
  return prepared;
}

void AppendRows(const RowHead& head, std::string_view prepared, std::string& rows) {
  AppendHead(head, /*is_of_id=*/true, /*is_gone=*/false, rows);
  AppendHead(head, /*is_of_id=*/false, /*is_gone=*/false, rows);
  rows.append(prepared);
}

void AppendTombstone(const RowHead& head, std::string& rows) {
  AppendHead(head, /*is_of_id=*/true, /*is_gone=*/true, rows);
}

}  // namespace treefall::clickhouse
