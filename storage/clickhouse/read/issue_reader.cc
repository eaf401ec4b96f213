#include "storage/clickhouse/read/issue_reader.h"

#include <algorithm>
#include <map>
#include <set>

#include "common/status_macros.h"
#include "storage/clickhouse/read/census.h"
#include "storage/clickhouse/read/report_reader.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {
namespace {

using Membership = PatternFact::Membership;

// The patterns of several subjects, found in one pass over each project.
class Parts {
 public:
  struct Part {
    Pattern pattern;
    std::vector<const Membership*> memberships;
  };

  explicit Parts(std::span<const Subject> subjects) : parts_(subjects.size()) {
    std::map<uint64_t, absl::flat_hash_map<uint64_t, std::vector<size_t>>> by_issue;  // By project.
    for (size_t i = 0; i < subjects.size(); ++i) {
      const auto& [book, issue, is_alone] = subjects[i];
      for (const uint64_t member : is_alone ? std::vector{issue} : book.MembersOf(issue)) {
        by_issue[book.key()][member].push_back(i);
      }
    }
    std::vector<uint64_t> projects, keys;
    for (const auto& [project, wanted] : by_issue) {
      projects.push_back(project);
      for (const Pattern& pattern : subjects[wanted.begin()->second[0]].book.Patterns()) {
        for (const Membership& membership : pattern.fact->memberships()) {
          const auto found = wanted.find(membership.issue());
          if (found == wanted.end()) continue;
          for (const size_t subject : found->second) Add(subject, project, pattern, membership);
        }
        if (owners_.contains({project, pattern.key})) keys.push_back(pattern.key);
      }
    }
    scope_ = keys.empty() ? "0" : AllOf({In("project", projects), In("pattern", keys)});
  }

  const std::string& scope() const { return scope_; }
  const std::vector<Part>& Of(size_t subject) const { return parts_[subject]; }
  std::span<const size_t> OwnersOf(uint64_t project, uint64_t pattern) const {
    const auto found = owners_.find({project, pattern});
    return found != owners_.end() ? found->second : std::span<const size_t>();
  }

 private:
  void Add(size_t subject, uint64_t project, const Pattern& pattern, const Membership& membership) {
    std::vector<Part>& parts = parts_[subject];
    if (parts.empty() || parts.back().pattern.key != pattern.key) {
      parts.push_back({pattern});
      owners_[{project, pattern.key}].push_back(subject);
    }
    parts.back().memberships.push_back(&membership);
  }

  std::vector<std::vector<Part>> parts_;
  absl::flat_hash_map<std::pair<uint64_t, uint64_t>, std::vector<size_t>> owners_;
  std::string scope_;
};

// By pattern and leaf, and then by shape.
using Shapes = absl::flat_hash_map<std::pair<uint64_t, int64_t>, std::map<std::string, Count>>;

// Of each leaf, the shapes that came first keep their names.
absl::StatusOr<Shapes> ReadShapes(const View& view, const Parts& parts) {
  Shapes all;
  TREEFALL_TRY(VisitCounts(view, By::kShape, parts.scope(), [&](Count& count) {
    if (!parts.OwnersOf(count.project, count.pattern).empty())
      all[{count.pattern, count.cell}][count.name].Add(count);
  }));
  for (auto& [leaf, shapes] : all) {
    if (std::ssize(shapes) <= kMostShapes) continue;
    Count& others = shapes[std::string(kOtherShapes)];
    std::set<std::pair<uint64_t, std::string>> by_age;
    for (const auto& [name, count] : shapes) {
      if (&count != &others) by_age.emplace(count.first.second, name);
    }
    for (auto late = std::next(by_age.begin(), kMostShapes); late != by_age.end(); ++late) {
      others.Add(shapes.extract(late->second).mapped());
    }
  }
  return all;
}

IssueSummary Summarize(const std::vector<Parts::Part>& parts, const Totals& totals,
                       const Shapes& shapes) {
  IssueSummary summary;
  for (const auto& [pattern, memberships] : parts) {
    const auto total = totals.find(pattern.key);
    if (total == totals.end()) continue;
    const Membership& first = *memberships.front();
    summary.AddPattern(pattern.fact->release(), pattern.fact->environment(), total->second,
                       {first.type(), first.file(), first.function(),
                        first.has_line() ? std::optional(first.line()) : std::nullopt});
    for (const Membership* membership : memberships) {
      for (const uint32_t leaf : membership->shape_leaves()) {
        const auto found = shapes.find({pattern.key, leaf});
        if (found == shapes.end()) continue;
        for (const auto& [name, count] : found->second)
          summary.AddShape(name, count, membership == &first);
      }
    }
  }
  return summary;
}

absl::StatusOr<std::vector<ReportsByValue>> CountHosts(const View& view,
                                                       std::span<const Subject> subjects) {
  const Parts parts(subjects);
  std::vector<ReportsByValue> hosts(subjects.size());
  TREEFALL_TRY(
      TakeCensus(view, {{parts.scope()}, Census::Of::kPatternsAndHosts}, [&](const Tally& tally) {
        for (const size_t owner : parts.OwnersOf(tally.project, tally.key)) {
          hosts[owner][std::string(tally.host)] += tally.reports;
        }
      }));
  return hosts;
}

}  // namespace

absl::StatusOr<std::vector<v1::Issue>> ReadIssues(const View& view,
                                                  std::span<const Subject> subjects,
                                                  const v1::Histogram& activity,
                                                  int64_t most_shapes, const Totals* totals) {
  std::vector<v1::Issue> issues(subjects.size());
  if (subjects.empty()) return issues;
  const Parts parts(subjects);
  Totals own;
  if (totals == nullptr) {
    TREEFALL_ASSIGN(own, TotalsOf(view, parts.scope()));
    totals = &own;
  }
  TREEFALL_ASSIGN(const Shapes shapes, ReadShapes(view, parts));
  for (size_t i = 0; i < subjects.size(); ++i) {
    const auto& [book, id, is_alone] = subjects[i];
    const std::string& key = book.catalog().Get<IssueFact>(book.key(), id).key();
    TREEFALL_ASSIGN(issues[i], Summarize(parts.Of(i), *totals, shapes)
                                   .ToIssue(book.name(), id, key, book.TriageOf(id),
                                            is_alone ? kShapesInList : most_shapes));
    *issues[i].mutable_activity() = activity;
  }
  const auto step = static_cast<int64_t>(activity.step_seconds());
  const int64_t start = activity.start_unix_nanos();
  const TimeRange times{start, start + step * kSecondNanos * activity.reports_size() - 1};
  TREEFALL_TRY(TakeCensus(view, {{parts.scope()}, Census::Of::kPatterns, step, times},
                          [&](const Tally& tally) {
                            for (const size_t owner : parts.OwnersOf(tally.project, tally.key)) {
                              AddActivity(FloorDivide(tally.seen.first, kSecondNanos),
                                          tally.reports, *issues[owner].mutable_activity());
                            }
                          }));
  return issues;
}

absl::StatusOr<v1::GetIssueResponse> GetIssue(const View& view, const IdMatch& match, int64_t now) {
  TREEFALL_ASSIGN(const uint64_t root, RootOf(view, match));
  const Book book(view.catalog(), match.project);
  const std::vector<uint64_t> members = book.MembersOf(root);
  const std::vector<Pattern> patterns = book.PatternsOf(members);
  std::vector<Subject> subjects = {{book, root}};
  for (const uint64_t member : members) {
    if (member == root || std::ssize(subjects) > kMostValues) continue;
    if (!book.PatternsOf({{member}}).empty()) subjects.push_back({book, member, true});
  }
  TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, ScopeOf(book, patterns)));
  TREEFALL_ASSIGN(std::vector<v1::Issue> issues,
                  ReadIssues(view, subjects, EmptyActivity({}, now), kMostValues, &totals));

  v1::GetIssueResponse response;
  *response.mutable_issue() = std::move(issues.front());
  for (v1::Issue& merged : std::span(issues).subspan(1)) *response.add_merged() = std::move(merged);
  const auto whole = std::span(subjects).first(1);
  TREEFALL_ASSIGN(const std::vector<ReportsByValue> hosts, CountHosts(view, whole));
  Summarize(Parts(whole).Of(0), totals, {}).AddBreakdown(hosts.front(), response);
  const std::vector<const ChangeFact*> history = book.HistoryOf(root);
  for (const ChangeFact* change :
       std::span(history).last(std::min(std::ssize(history), kMostChanges))) {
    *response.add_history() = change->change();
  }
  return response;
}

absl::StatusOr<std::vector<HostSpread>> HostsOf(const View& view,
                                                const std::vector<IdMatch>& issues) {
  std::vector<Subject> subjects;
  for (const IdMatch& match : issues) {
    TREEFALL_ASSIGN(const uint64_t root, RootOf(view, match));
    subjects.push_back({Book(view.catalog(), match.project), root});
  }
  TREEFALL_ASSIGN(const std::vector<ReportsByValue> hosts, CountHosts(view, subjects));
  std::vector<HostSpread> spreads(hosts.size());
  std::ranges::transform(hosts, spreads.begin(), SpreadOf);
  return spreads;
}

}  // namespace treefall::clickhouse
