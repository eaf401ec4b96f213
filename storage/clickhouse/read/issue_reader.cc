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
using ByValue = absl::flat_hash_map<std::string, uint64_t>;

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

void AddShapes(const Shapes& all, const Parts::Part& part, const Membership& membership,
               std::map<std::string, Count>& shapes) {
  for (const uint32_t leaf : membership.shape_leaves()) {
    const auto found = all.find({part.pattern.key, leaf});
    if (found == all.end()) continue;
    for (const auto& [name, count] : found->second) shapes[name].Add(count);
  }
}

absl::Status Describe(const Subject& subject, const std::vector<Parts::Part>& parts,
                      const Totals& totals, const Shapes& all_shapes, int64_t most_shapes,
                      v1::Issue& issue) {
  const Book& book = subject.book;
  const StandingFact standing = book.StandingOf(subject.issue);
  issue.set_id(IssueIdText(subject.issue));
  issue.set_project(book.name());
  issue.set_status(standing.status());
  if (standing.status() == v1::Issue::STATUS_RESOLVED)
    issue.set_resolved_in_release(standing.resolved_in());
  if (!issue.mutable_key()->ParseFromString(
          book.catalog().Get<IssueFact>(book.key(), subject.issue).key())) {
    return Damaged("issue");
  }
  Count whole;
  const Parts::Part* newest = nullptr;
  std::map<std::string, Count> shapes;
  for (const Parts::Part& part : parts) {
    const auto total = totals.find(part.pattern.key);
    if (total == totals.end()) continue;
    if (newest == nullptr || total->second.last() > whole.last()) newest = &part;
    whole.Add(total->second);
    for (const Membership* membership : part.memberships)
      AddShapes(all_shapes, part, *membership, shapes);
  }
  if (newest == nullptr) return absl::OkStatus();
  issue.set_reports(whole.reports);
  issue.set_first_seen_unix_nanos(whole.seen.first);
  issue.set_last_seen_unix_nanos(whole.seen.last);

  const Membership& leaf = *newest->memberships.front();
  issue.set_type(leaf.type());
  issue.set_file(leaf.file());
  issue.set_function(leaf.function());
  if (leaf.has_line()) issue.set_line(leaf.line());
  std::map<std::string, Count> of_leaf;
  AddShapes(all_shapes, *newest, leaf, of_leaf);
  Count latest;
  for (const auto& [name, count] : of_leaf) latest.Add(count);
  issue.set_message(latest.message);

  std::set<std::pair<int64_t, std::string>> ranked;
  for (const auto& [name, count] : shapes) ranked.emplace(-count.reports, name);
  for (const auto& [less, name] : ranked) {
    if (issue.message_shapes_size() == most_shapes) break;
    v1::MessageShape& shape = *issue.add_message_shapes();
    shape.set_shape(name);
    shape.set_example(shapes[name].message);
    // One report may have a shape in two issues that were merged.
    shape.set_reports(std::min(-less, whole.reports));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<ByValue>> CountHosts(const View& view,
                                                std::span<const Subject> subjects) {
  const Parts parts(subjects);
  std::vector<ByValue> hosts(subjects.size());
  TREEFALL_TRY(
      TakeCensus(view, {{parts.scope()}, Census::Of::kPatternsAndHosts}, [&](const Tally& tally) {
        for (const size_t owner : parts.OwnersOf(tally.project, tally.key)) {
          hosts[owner][std::string(tally.host)] += tally.reports;
        }
      }));
  return hosts;
}

void AddLargest(const ByValue& by_value, google::protobuf::RepeatedPtrField<v1::Count>& counts) {
  std::set<std::pair<uint64_t, std::string>> ranked;
  for (const auto& [value, reports] : by_value) ranked.emplace(~reports, value);
  for (const auto& [inverse, value] : ranked) {
    if (counts.size() == kMostValues) break;
    v1::Count& count = *counts.Add();
    if (!value.empty()) count.set_value(value);
    count.set_reports(~inverse);
  }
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
    TREEFALL_TRY(Describe(subjects[i], parts.Of(i), *totals, shapes, most_shapes, issues[i]));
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
  TREEFALL_ASSIGN(const std::vector<uint64_t> heads, HeadsOf(view, match));
  if (heads.empty()) return Damaged("issue");
  const Book book(view.catalog(), match.project);
  const std::vector<uint64_t> members = book.MembersOf(heads.front());
  const std::vector<Pattern> patterns = book.PatternsOf(members);
  std::vector<Subject> subjects = {{book, heads.front()}};
  for (const uint64_t member : members) {
    if (member == heads.front() || std::ssize(subjects) > kMostValues) continue;
    if (!book.PatternsOf({{member}}).empty()) subjects.push_back({book, member, true});
  }
  TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, ScopeOf(book, patterns)));
  TREEFALL_ASSIGN(std::vector<v1::Issue> issues,
                  ReadIssues(view, subjects, EmptyActivity({}, now), kMostValues, &totals));

  v1::GetIssueResponse response;
  *response.mutable_issue() = std::move(issues.front());
  for (v1::Issue& merged : std::span(issues).subspan(1)) {
    while (merged.message_shapes_size() > kShapesInList)
      merged.mutable_message_shapes()->RemoveLast();
    *response.add_merged() = std::move(merged);
  }
  ByValue releases, environments;
  for (const Pattern& pattern : patterns) {
    const auto total = totals.find(pattern.key);
    if (total == totals.end()) continue;
    releases[pattern.fact->release()] += total->second.reports;
    environments[pattern.fact->environment()] += total->second.reports;
  }
  AddLargest(releases, *response.mutable_releases());
  AddLargest(environments, *response.mutable_environments());
  TREEFALL_ASSIGN(const std::vector<ByValue> hosts, CountHosts(view, std::span(subjects).first(1)));
  AddLargest(hosts.front(), *response.mutable_hosts());
  const std::vector<const ChangeFact*> history = book.HistoryOf(heads.front());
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
    TREEFALL_ASSIGN(const std::vector<uint64_t> heads, HeadsOf(view, match));
    subjects.push_back({Book(view.catalog(), match.project), heads.empty() ? 0 : heads.front()});
  }
  TREEFALL_ASSIGN(const std::vector<ByValue> hosts, CountHosts(view, subjects));
  std::vector<HostSpread> spreads(hosts.size());
  std::ranges::transform(hosts, spreads.begin(), SpreadOf);
  return spreads;
}

}  // namespace treefall::clickhouse
