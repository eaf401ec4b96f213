#include "daemon/service/query/queries.h"

#include <algorithm>
#include <chrono>
#include <map>
#include <utility>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/time/time.h"
#include "analysis/graph/frames.h"
#include "analysis/graph/padded_excerpts.h"
#include "analysis/remap/remapper.h"
#include "analysis/render/python/python_format.h"
#include "analysis/tree/joint_tree.h"
#include "analysis/tree/leaf_report.h"
#include "common/clock.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/service/query/parser.h"
#include "daemon/service/query/selection.h"
#include "daemon/service/remap/project_library.h"
#include "storage/model/time_ranges.h"

namespace treefall {
namespace {

void ClearColumns(v1::Frame& frame) {
  frame.clear_column();
  frame.clear_end_column();
  if (frame.has_line()) frame.set_end_line(frame.line());
}

// A trail differs in each report and is part of no issue key, so it is remapped only when read.
absl::Status RemapTrail(v1::Report& report, SourceStore& store, LoadingCache& text_cache) {
  std::vector<ContentId> ids;
  for (const v1::Frame& frame : report.trail().frames()) ids.push_back(frame.code());
  TREEFALL_ASSIGN(const auto codes, store.GetCodes(report.project(), ids));
  const auto code_of = [&](ContentId id) {
    const auto found = codes.find(id);
    return found != codes.end() ? &found->second : nullptr;
  };
  v1::Stack& trail = *report.mutable_trail();
  for (v1::Frame& frame : *trail.mutable_frames()) {
    if (const v1::Code* code = code_of(frame.code())) CopyCodeToFrame(*code, frame);
  }
  ProjectLibrary library(report.project(), store, text_cache);
  Remapper remapper(library, library.Uploads(report.origin().release()));
  remapper.Remap(trail, code_of);
  for (v1::Frame& frame : *trail.mutable_frames()) {
    ClearColumns(frame);
    if (frame.remapping().has_generated()) {
      ClearColumns(*frame.mutable_remapping()->mutable_generated());
    }
  }
  for (const SharedDocument& text : remapper.texts()) *report.add_sources() = text->source();
  return library.status();
}

// Returns the hashes of the sources that the frames refer to and the report does not contain.
std::vector<std::string> MissingSourceHashes(const v1::Report& report) {
  absl::flat_hash_set<std::string> seen = {""};
  for (const v1::Source& source : report.sources()) seen.insert(source.hash());
  std::vector<std::string> hashes;
  const auto add = [&](const v1::Stack& stack) {
    for (const v1::Frame& frame : stack.frames()) {
      for (const v1::Frame* each : {&frame, &frame.remapping().generated()}) {
        if (seen.insert(each->source()).second) hashes.push_back(each->source());
      }
    }
  };
  std::ranges::for_each(report.stacks(), add);
  add(report.trail());
  return hashes;
}

// Loads a report for a client, with its trail named and remapped, and with all its sources.
absl::StatusOr<v1::Report> LoadFullReport(const IdMatch& match, QueryStore& store,
                                          SourceStore& source_store, LoadingCache& text_cache) {
  TREEFALL_ASSIGN(v1::Report report, store.GetReport(match));
  CountWithInlined(report);
  if (!report.trail().frames().empty()) TREEFALL_TRY(RemapTrail(report, source_store, text_cache));
  TREEFALL_ASSIGN(std::vector<v1::Source> sources,
                  source_store.GetSources(match.project, MissingSourceHashes(report)));
  for (v1::Source& source : sources) *report.add_sources() = std::move(source);
  return report;
}

using Kind = Facet::Kind;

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

// Converts a facet's value from the store's form to the response's form.
std::string FormatFacetValue(const std::string& value, const std::string& by) {
  if (by == "level") return absl::AsciiStrToLower(value.substr(value.find('_') + 1));
  int64_t hour = 0;
  if ((by != "day" && by != "hour") || !absl::SimpleAtoi(value, &hour)) return value;
  return absl::FormatTime(by == "day" ? "%Y-%m-%dT00:00:00Z" : "%Y-%m-%dT%H:00:00Z",
                          absl::FromUnixSeconds(hour * kHourSeconds), absl::UTCTimeZone());
}

constexpr uint32_t kMaxPageSize = 1000;
// Tail polls the store instead of listening to ingest, so it also sees other daemons' reports.
constexpr std::chrono::milliseconds kTailPollInterval(100);

template <typename Request>
Paging PagingOf(const Request& request) {
  const uint32_t size = request.page_size();
  return {size == 0 || size > kMaxPageSize ? kMaxPageSize : size, request.page(),
          request.reverse()};
}

}  // namespace

absl::StatusOr<v1::ListIssuesResponse> Queries::ListIssues(
    const v1::ListIssuesRequest& request) const {
  if (!v1::ListIssuesRequest::Order_IsValid(request.order())) {
    return absl::InvalidArgumentError("`order` is none that this daemon knows");
  }
  const int64_t now = NowUnixNanos();
  TREEFALL_ASSIGN(Selection selection, Select(store_, request.project(), request.query(), now));
  DefaultToUnresolved(selection.filter);
  return store_.ListIssues(selection, request.order(), PagingOf(request), now);
}

absl::StatusOr<v1::GetIssueResponse> Queries::GetIssue(const v1::GetIssueRequest& request) const {
  TREEFALL_ASSIGN(const IdMatch match, ResolveId(store_, request.project(), request.id()));
  return store_.GetIssue(match, NowUnixNanos());
}

absl::StatusOr<v1::ListReportsResponse> Queries::ListReports(
    const v1::ListReportsRequest& request) const {
  TREEFALL_ASSIGN(const Selection selection,
                  Select(store_, request.project(), request.query(), NowUnixNanos()));
  return store_.ListReports(selection, PagingOf(request));
}

absl::StatusOr<v1::GetReportResponse> Queries::GetReport(
    const v1::GetReportRequest& request) const {
  TREEFALL_ASSIGN(const IdMatch match, ResolveId(store_, request.project(), request.id()));
  v1::GetReportResponse response;
  TREEFALL_ASSIGN(*response.mutable_report(), LoadFullReport(match, store_, sources_, text_cache_));
  if (!request.reads_line_offsets()) PadExcerpts(*response.mutable_report());
  if (match.kind == IdMatch::Kind::kIssue) response.set_issue(match.id);
  return response;
}

absl::StatusOr<v1::FormatTracebackResponse> Queries::FormatTraceback(
    const v1::FormatTracebackRequest& request) const {
  TREEFALL_ASSIGN(const IdMatch match, ResolveId(store_, request.project(), request.id()));
  TREEFALL_ASSIGN(v1::Report report, LoadFullReport(match, store_, sources_, text_cache_));
  if (request.generated()) UseGeneratedLocations(report);
  if (request.leaf() != 0) {
    TREEFALL_ASSIGN(report, LeafReport(report, request.leaf()));
  }
  v1::FormatTracebackResponse response;
  response.set_text(FormatPython(report, {.carets = !request.no_carets()}));
  return response;
}

absl::StatusOr<v1::GetTreeResponse> Queries::GetTree(const v1::GetTreeRequest& request) const {
  TREEFALL_ASSIGN(const auto matches, ResolveIds(store_, request.project(), request.ids()));
  JointTree tree;
  TREEFALL_TRY(store_.VisitReports(matches, [&](const v1::Report& report, uint64_t weight) {
    if (!HasInlined(report)) return tree.Add(report, weight);
    v1::Report counted = report;
    CountWithInlined(counted);
    tree.Add(counted, weight);
  }));
  v1::GetTreeResponse response;
  *response.mutable_tree() = tree.Finish();
  return response;
}

absl::StatusOr<v1::GetStatsResponse> Queries::GetStats(const v1::GetStatsRequest& request) const {
  TREEFALL_ASSIGN(const Selection selection,
                  Select(store_, request.project(), request.query(), NowUnixNanos()));
  TREEFALL_ASSIGN(const Facet facet, FacetNamed(request.by()));
  TREEFALL_ASSIGN(const FacetCounts found, store_.Count(selection, facet));
  std::map<std::string, uint64_t> by_value;
  for (const auto& [value, reports] : found.by_value)
    by_value[FormatFacetValue(value, request.by())] += reports;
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
  response.set_more(request.limit() != 0 && counts.size() > request.limit());
  if (response.more()) counts.resize(request.limit());
  for (auto& [value, reports] : counts) {
    v1::Count& count = *response.add_counts();
    if (!value.empty()) count.set_value(std::move(value));
    count.set_reports(reports);
  }
  return response;
}

absl::Status Queries::Tail(const v1::TailRequest& request,
                           absl::FunctionRef<bool(const v1::TailResponse&)> send,
                           absl::FunctionRef<bool()> is_cancelled) const {
  TREEFALL_ASSIGN(const Selection selection,
                  Select(store_, request.project(), request.query(), NowUnixNanos()));
  std::string cursor = request.cursor();
  uint64_t changes = 0;
  for (bool is_first = true; !is_cancelled(); is_first = false) {
    TREEFALL_ASSIGN(
        const v1::TailResponse response,
        store_.ReportsAfter(selection, cursor, std::min(request.recent(), kMaxPageSize)));
    if (!is_first && response.cursor() == cursor) {
      changes = store_.AwaitChange(changes, kTailPollInterval);
    } else if (!send(response)) {
      break;
    }
    cursor = response.cursor();
  }
  return absl::OkStatus();
}

}  // namespace treefall
