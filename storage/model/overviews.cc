#include "storage/model/overviews.h"

#include <algorithm>
#include <set>

#include "common/status_macros.h"
#include "storage/model/activity.h"

namespace treefall {
namespace {

absl::StatusOr<std::set<std::string>> FacetValues(Facet::Kind kind, const FacetSubject& pattern) {
  using enum Facet::Kind;
  if (kind == kProject) return std::set{std::string(pattern.project)};
  if (kind == kRelease) return std::set{std::string(pattern.release)};
  if (kind == kEnvironment) return std::set{std::string(pattern.environment)};
  if (kind == kLevel) return std::set{v1::Level_Name(pattern.level)};
  std::set<std::string> values;
  if (kind == kIssue) {
    for (const IssueState& issue : pattern.issues.states) values.insert(issue.id);
    return values;
  }
  TREEFALL_ASSIGN(const std::vector<uint32_t> leaves, pattern.issues.AllLeaves(pattern.outline));
  for (const uint32_t leaf : leaves)
    values.insert(pattern.outline.exceptions(static_cast<int>(leaf)).type());
  return values;
}

}  // namespace

std::vector<std::pair<std::string, uint64_t>> Largest(const ReportsByValue& counts, size_t limit) {
  std::vector<std::pair<std::string_view, uint64_t>> ranked(counts.begin(), counts.end());
  const auto end = ranked.begin() + static_cast<ptrdiff_t>(std::min(ranked.size(), limit));
  std::ranges::partial_sort(ranked, end, {},
                            [](const auto& each) { return std::pair(~each.second, each.first); });
  return {ranked.begin(), end};
}

Grain Facet::grain() const { return {kind == Kind::kHost, kind == Kind::kHour ? kHourSeconds : 0}; }

void FacetCounts::AddCell(const Facet& facet, std::string_view host, int64_t time,
                          uint64_t cell_reports) {
  by_value[facet.kind == Facet::Kind::kHost ? std::string(host) : std::to_string(HourOf(time))] +=
      cell_reports;
  reports += cell_reports;
}

absl::Status FacetCounts::AddPattern(const Facet& facet, const FacetSubject& pattern,
                                     uint64_t pattern_reports) {
  TREEFALL_ASSIGN(const std::set<std::string> values, FacetValues(facet.kind, pattern));
  for (const std::string& value : values) by_value[value] += pattern_reports;
  reports += pattern_reports;
  return absl::OkStatus();
}

HostSpread SpreadOf(const ReportsByValue& reports_by_host) {
  constexpr size_t kNamed = 3;
  HostSpread spread{reports_by_host.size() - reports_by_host.count("")};
  for (const auto& [host, reports] : Largest(reports_by_host, kNamed + 1)) {
    if (!host.empty() && spread.most.size() < kNamed) spread.most.push_back(host);
  }
  return spread;
}

}  // namespace treefall
