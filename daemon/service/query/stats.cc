#include "daemon/service/query/stats.h"

#include <algorithm>
#include <map>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/time/time.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "storage/model/activity.h"

namespace treefall {
namespace {

using Kind = Facet::Kind;

constexpr std::string_view kTagPrefix = "tag.";
constexpr std::pair<std::string_view, Kind> kFacets[] = {
    {"release", Kind::kRelease}, {"environment", Kind::kEnvironment},
    {"host", Kind::kHost},       {"project", Kind::kProject},
    {"type", Kind::kType},       {"issue", Kind::kIssue},
    {"level", Kind::kLevel},     {"day", Kind::kHour},
    {"hour", Kind::kHour},
};

absl::StatusOr<Facet> FacetNamed(const std::string& by) {
  if (by.starts_with(kTagPrefix) && by.size() > kTagPrefix.size()) {
    return Facet{Kind::kTag, by.substr(kTagPrefix.size())};
  }
  std::string names;
  for (const auto& [name, kind] : kFacets) {
    if (by == name) return Facet{kind};
    names.append(name).append(", ");
  }
  return absl::InvalidArgumentError(
      absl::StrCat("reports cannot be counted by ", Quote(by), "; name ", names, "or tag.NAME"));
}

// A store's value as the answer has it.
std::string Shown(const std::string& value, const std::string& by) {
  if (by == "level") return absl::AsciiStrToLower(value.substr(value.find('_') + 1));
  int64_t hour = 0;
  if ((by != "day" && by != "hour") || !absl::SimpleAtoi(value, &hour)) return value;
  return absl::FormatTime(by == "day" ? "%Y-%m-%dT00:00:00Z" : "%Y-%m-%dT%H:00:00Z",
                          absl::FromUnixSeconds(hour * kHourSeconds), absl::UTCTimeZone());
}

}  // namespace

absl::StatusOr<v1::GetStatsResponse> CountBy(QueryStore& store, const Selection& selection,
                                             const std::string& by, size_t limit) {
  TREEFALL_ASSIGN(const Facet facet, FacetNamed(by));
  TREEFALL_ASSIGN(const FacetCounts found, store.Count(selection, facet));
  std::map<std::string, uint64_t> by_value;
  for (const auto& [value, reports] : found.by_value) by_value[Shown(value, by)] += reports;
  std::vector<std::pair<std::string, uint64_t>> counts(by_value.begin(), by_value.end());
  if (facet.kind == Kind::kHour) {
    std::ranges::reverse(counts);
  } else {
    std::ranges::sort(counts, [](const auto& a, const auto& b) {
      return a.second != b.second ? a.second > b.second : a.first < b.first;
    });
  }

  v1::GetStatsResponse response;
  response.set_reports(found.reports);
  response.set_more(limit != 0 && counts.size() > limit);
  if (response.more()) counts.resize(limit);
  for (auto& [value, reports] : counts) {
    v1::Count& count = *response.add_counts();
    if (!value.empty()) count.set_value(std::move(value));
    count.set_reports(reports);
  }
  return response;
}

}  // namespace treefall
