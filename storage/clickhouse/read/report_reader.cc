#include "storage/clickhouse/read/report_reader.h"

#include <algorithm>
#include <map>
#include <set>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/counts.h"
#include "storage/clickhouse/read/report_list.h"
#include "storage/model/answers.h"
#include "storage/model/report_body.h"

namespace treefall::clickhouse {
namespace {

constexpr size_t kReportsAtOnce = 1000;

absl::StatusOr<Spot> SpotOf(const View& view, const Book& book, const IdMatch& report) {
  std::optional<Spot> spot;
  TREEFALL_TRY(view.Query(
      "SELECT project, owner, time, arrival" +
          view.FromIds(absl::StrCat("project = ", book.key(), " AND is_gone = 0 AND id = ",
                                    Quoted(absl::HexStringToBytes(report.id)))),
      [&](Row& row) { spot = ReadSpot(row); }));
  if (!spot || book.Find<PatternFact>(spot->pattern) == nullptr) return NothingStored(report);
  return *spot;
}

// Visits them in order, whole but for their project. It passes over those that have gone.
absl::Status ReadReports(const View& view, Blobs& blobs, const Book& book,
                         std::span<const Spot> spots,
                         absl::FunctionRef<void(size_t, v1::Report&)> visit) {
  std::vector<Pattern> patterns;
  patterns.reserve(spots.size());
  for (const Spot& spot : spots)
    patterns.push_back({spot.pattern, book.Find<PatternFact>(spot.pattern)});
  TREEFALL_ASSIGN(const auto stacks, blobs.GetStacks(book, patterns));
  std::vector<StoredRow> rows(spots.size());
  TREEFALL_TRY(ReadRows(view, spots, {"id", "type", "messages[1]", "origin", "body"},
                        [&](size_t index, StoredRow& row) { rows[index] = std::move(row); }));
  for (size_t i = 0; i < spots.size(); ++i) {
    const std::vector<std::string>& texts = rows[i].texts;
    if (texts.empty()) continue;
    v1::Report report;
    TREEFALL_TRY(UnpackBody(texts[4], texts[1], texts[2], report));
    report.set_id(texts[0]);
    report.set_time_unix_nanos(spots[i].place.time);
    report.set_received_unix_nanos(rows[i].received);
    if (!report.mutable_origin()->ParseFromString(texts[3])) return Damaged("origin");
    for (const IssueState& issue : book.IssuesOf(*patterns[i].fact).states)
      report.add_issues(issue.id);
    const auto found = stacks.find(patterns[i].fact->stacks());
    if (found == stacks.end()) return Damaged("stack");
    *report.mutable_stacks() = found->second.stacks();
    visit(i, report);
  }
  return absl::OkStatus();
}

// By pattern, the newest first.
absl::StatusOr<std::map<uint64_t, std::vector<Spot>>> NewestOf(const View& view, const Book& book,
                                                               std::vector<Pattern> patterns,
                                                               const Totals& totals, size_t count) {
  std::map<uint64_t, std::vector<Spot>> newest;
  std::erase_if(patterns, [&](const Pattern& each) {
    return each.fact->stacks() == 0 || !totals.contains(each.key);
  });
  for (int round = 0; !patterns.empty(); ++round) {
    const int64_t width = WindowWidth(round);
    const auto start_of = [&](const Pattern& pattern) {
      const int64_t last = totals.at(pattern.key).seen.last;
      return width > 0 && last > width ? last - width : 0;
    };
    std::map<uint64_t, uint64_t> starts;
    int64_t earliest = INT64_MAX;
    for (const Pattern& pattern : patterns) {
      newest[pattern.key].clear();
      earliest = std::min<int64_t>(earliest, starts[pattern.key] = start_of(pattern));
    }
    TREEFALL_TRY(view.Query(
        absl::StrCat(
            "SELECT ", kSpotColumns,
            view.FromReports(AllOf(
                {ScopeOf(book, patterns), earliest > 0 ? During({.first = earliest}) : "",
                 "toUInt64(greatest(time, toInt64(0))) >= " + LookUp("pattern", starts, "0")})),
            " ORDER BY time DESC, arrival DESC LIMIT ", count, " BY pattern"),
        [&](Row& row) {
          const Spot spot = ReadSpot(row);
          newest[spot.pattern].push_back(spot);
        }));
    std::erase_if(patterns, [&](const Pattern& pattern) {
      return newest[pattern.key].size() >= count ||
             start_of(pattern) <= std::max<int64_t>(totals.at(pattern.key).seen.first, 0);
    });
  }
  return newest;
}

// One project's part of QueryStore::VisitReports.
class ReportVisit {
 public:
  ReportVisit(const View& view, const std::string& project)
      : view_(view), book_(view.catalog(), project) {}

  absl::Status Add(const IdMatch& match) {
    if (match.kind == IdMatch::Kind::kReport) {
      TREEFALL_ASSIGN(named_.emplace_back(), SpotOf(view_, book_, match));
      return absl::OkStatus();
    }
    TREEFALL_ASSIGN(const uint64_t root, RootOf(view_, match));
    std::ranges::copy(book_.MembersOf(root), std::back_inserter(issues_));
    return absl::OkStatus();
  }

  absl::Status Run(Blobs& blobs, WeightedVisitor visit) {
    std::vector<Pattern> patterns = book_.PatternsOf(issues_);
    if (!patterns.empty()) TREEFALL_TRY(ChooseExamples(patterns));
    std::set<std::pair<uint64_t, Place>> seen;
    for (const Spot& spot : named_) {
      if (std::ranges::count(patterns, spot.pattern, &Pattern::key) > 0) continue;
      if (seen.emplace(spot.pattern, spot.place).second) Choose(spot, 1);
    }
    for (size_t first = 0; first < spots_.size(); first += kReportsAtOnce) {
      const auto some =
          std::span(spots_).subspan(first, std::min(kReportsAtOnce, spots_.size() - first));
      TREEFALL_TRY(ReadReports(view_, blobs, book_, some, [&](size_t index, v1::Report& report) {
        visit(report, weights_[first + index]);
      }));
    }
    return absl::OkStatus();
  }

 private:
  void Choose(const Spot& spot, uint64_t weight) {
    spots_.push_back(spot);
    weights_.push_back(weight);
  }

  absl::Status ChooseExamples(std::vector<Pattern> patterns) {
    TREEFALL_ASSIGN(const Totals totals, TotalsOf(view_, ScopeOf(book_, patterns)));
    const int64_t all = std::ssize(patterns);
    TREEFALL_ASSIGN(auto newest,
                    NewestOf(view_, book_, patterns, totals, ExamplesPerPattern(all, 0)));
    std::erase_if(patterns, [&](const Pattern& pattern) { return newest[pattern.key].empty(); });
    std::ranges::sort(patterns, {},
                      [&](const Pattern& pattern) { return totals.at(pattern.key).first; });
    int64_t exceptions = 0;
    for (const Pattern& pattern : patterns) {
      std::vector<Spot>& spots = newest[pattern.key];
      spots.resize(std::min(std::ssize(spots), ExamplesPerPattern(all, exceptions)));
      TREEFALL_ASSIGN(const v1::Report outline, OutlineOf(pattern.fact->outline()));
      exceptions += outline.exceptions_size() * std::ssize(spots);
      for (size_t i = spots.size(); i-- > 0;)
        Choose(spots[i], WeightOfExample(i, spots.size(), totals.at(pattern.key).reports));
    }
    return absl::OkStatus();
  }

  const View& view_;
  const Book book_;
  std::vector<uint64_t> issues_;
  std::vector<Spot> named_, spots_;
  std::vector<uint64_t> weights_;
};

}  // namespace

absl::StatusOr<std::vector<IdMatch>> FindIds(const View& view, std::string_view project,
                                             std::string_view prefix, size_t limit) {
  std::vector<IdMatch> issues, reports;
  std::map<uint64_t, std::string> names;
  std::vector<uint64_t> keys;
  const size_t digits = std::min(prefix.size(), kIssueIdDigits);
  const uint64_t start = IssueIdOf(std::string(prefix.substr(0, digits)));
  for (const Book& book : Book::AllIn(view.catalog())) {
    if (!project.empty() && book.name() != project) continue;
    names[keys.emplace_back(book.key())] = book.name();
    for (const auto& [id, issue] : book.All<IssueFact>()) {
      if (prefix.size() <= kIssueIdDigits && id >> 4 * (kIssueIdDigits - digits) == start) {
        issues.push_back({IdMatch::Kind::kIssue, book.name(), IssueIdText(id)});
      }
    }
  }
  const auto [least, greatest] = IdsStartingWith(prefix, kReportIdDigits);
  TREEFALL_TRY(view.Query(
      absl::StrCat("SELECT DISTINCT project, id",
                   view.FromIds(absl::StrCat(In("project", keys), " AND is_gone = 0 AND id >= ",
                                             Quoted(least), " AND id <= ", Quoted(greatest))),
                   " LIMIT ", limit),
      [&](Row& row) {
        reports.push_back(
            {IdMatch::Kind::kReport, names[row.Number()], absl::BytesToHexString(row.Text())});
      }));
  const auto by_name = [](const IdMatch& match) { return std::tie(match.project, match.id); };
  std::ranges::sort(issues, {}, by_name);
  std::ranges::sort(reports, {}, by_name);
  issues.resize(std::min(issues.size(), limit));
  issues.insert(issues.end(), reports.begin(), reports.end());
  return issues;
}

absl::StatusOr<std::vector<uint64_t>> IssuesOf(const View& view, const IdMatch& match) {
  const Book book(view.catalog(), match.project);
  if (match.kind == IdMatch::Kind::kReport) {
    TREEFALL_ASSIGN(const Spot spot, SpotOf(view, book, match));
    return book.IssuesOf(*book.Find<PatternFact>(spot.pattern)).roots;
  }
  const uint64_t issue = IssueIdOf(match.id);
  if (book.Find<IssueFact>(issue) == nullptr) return NothingStored(match);
  return std::vector{issue};
}

absl::StatusOr<uint64_t> RootOf(const View& view, const IdMatch& match) {
  TREEFALL_ASSIGN(const std::vector<uint64_t> issues, IssuesOf(view, match));
  if (issues.empty()) return Damaged("issue");
  return Book(view.catalog(), match.project).HeadOf(issues.front());
}

absl::StatusOr<v1::Report> GetReport(const View& view, Blobs& blobs, const IdMatch& match) {
  const Book book(view.catalog(), match.project);
  std::vector<Spot> spots;
  if (match.kind == IdMatch::Kind::kReport) {
    TREEFALL_ASSIGN(spots.emplace_back(), SpotOf(view, book, match));
  } else {
    TREEFALL_ASSIGN(const uint64_t root, RootOf(view, match));
    const std::vector<Pattern> patterns = book.PatternsOf(book.MembersOf(root));
    TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, ScopeOf(book, patterns)));
    TREEFALL_ASSIGN(const auto newest, NewestOf(view, book, patterns, totals, 1));
    for (const auto& [pattern, own] : newest) {
      if (!own.empty() && (spots.empty() || spots[0].place < own[0].place)) spots = own;
    }
  }
  absl::StatusOr<v1::Report> found = absl::NotFoundError("no report is stored for " + match.id);
  TREEFALL_TRY(ReadReports(view, blobs, book, spots, [&](size_t, v1::Report& report) {
    report.set_project(match.project);
    found = std::move(report);
  }));
  return found;
}

absl::Status VisitReports(const View& view, Blobs& blobs, const std::vector<IdMatch>& matches,
                          WeightedVisitor visit) {
  std::map<std::string, ReportVisit> by_project;
  for (const IdMatch& match : matches) {
    TREEFALL_TRY(
        by_project.try_emplace(match.project, view, match.project).first->second.Add(match));
  }
  for (auto& [project, part] : by_project) TREEFALL_TRY(part.Run(blobs, visit));
  return absl::OkStatus();
}

}  // namespace treefall::clickhouse
