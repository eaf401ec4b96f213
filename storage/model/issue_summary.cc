#include "storage/model/issue_summary.h"

#include <algorithm>

#include "storage/model/answers.h"

namespace treefall {
namespace {

void AddLargest(const ReportsByValue& by_value,
                google::protobuf::RepeatedPtrField<v1::Count>& counts) {
  for (const auto& [value, reports] : Largest(by_value, kMostValues)) {
    v1::Count& count = *counts.Add();
    if (!value.empty()) count.set_value(value);
    count.set_reports(reports);
  }
}

}  // namespace

void ReportCount::Add(const ReportCount& other) {
  if (reports == 0 || other.last() > last()) {
    newest = other.newest;
    message = other.message;
  }
  seen.Add(other.seen);
  reports += other.reports;
}

void IssueSummary::AddPattern(const std::string& release, const std::string& environment,
                              const ReportCount& total, LeafLocation leaf) {
  is_last_pattern_newest_ = total_.reports == 0 || total.last() > total_.last();
  if (is_last_pattern_newest_) {
    newest_leaf_ = std::move(leaf);
    newest_leaf_shapes_ = {};
  }
  total_.Add(total);
  releases_[release] += total.reports;
  environments_[environment] += total.reports;
}

void IssueSummary::AddShape(const std::string& shape, const ReportCount& count,
                            bool is_of_first_leaf) {
  shapes_[shape].Add(count);
  if (is_last_pattern_newest_ && is_of_first_leaf) newest_leaf_shapes_.Add(count);
}

absl::StatusOr<v1::Issue> IssueSummary::ToIssue(std::string_view project, uint64_t id,
                                                const std::string& key, const TriageState& triage,
                                                int64_t max_shapes) const {
  v1::Issue issue;
  issue.set_id(IssueIdText(id));
  issue.set_project(std::string(project));
  ShowTriage(triage, issue);
  if (!issue.mutable_key()->ParseFromString(key)) return Damaged("issue");
  if (total_.reports == 0) return issue;
  issue.set_reports(total_.reports);
  issue.set_first_seen_unix_nanos(total_.seen.first);
  issue.set_last_seen_unix_nanos(total_.seen.last);
  issue.set_type(newest_leaf_.type);
  issue.set_file(newest_leaf_.file);
  issue.set_function(newest_leaf_.function);
  if (newest_leaf_.line) issue.set_line(*newest_leaf_.line);
  issue.set_message(newest_leaf_shapes_.message);

  ReportsByValue by_shape;
  for (const auto& [name, count] : shapes_) by_shape[name] = count.reports;
  for (const auto& [name, reports] : Largest(by_shape, max_shapes)) {
    v1::MessageShape& shape = *issue.add_message_shapes();
    shape.set_shape(name);
    shape.set_example(shapes_.at(name).message);
    // One report may have a shape in two issues that were merged.
    shape.set_reports(std::min(reports, issue.reports()));
  }
  return issue;
}

void IssueSummary::AddBreakdown(const ReportsByValue& hosts, v1::GetIssueResponse& response) const {
  AddLargest(releases_, *response.mutable_releases());
  AddLargest(environments_, *response.mutable_environments());
  AddLargest(hosts, *response.mutable_hosts());
}

int64_t ExamplesPerPattern(int64_t patterns, int64_t exceptions_so_far) {
  // A tree shows the messages and task names of about this many reports.
  constexpr int64_t kExamples = 500;
  constexpr int64_t kMaxExceptions = 20'000;
  return exceptions_so_far < kMaxExceptions ? 1 + kExamples / patterns : 1;
}

}  // namespace treefall
