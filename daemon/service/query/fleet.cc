#include "daemon/service/query/fleet.h"

#include <algorithm>
#include <map>
#include <ranges>
#include <set>
#include <span>

#include "common/status_macros.h"
#include "storage/model/activity.h"

namespace treefall {
namespace {

constexpr size_t kMostReleases = 8;
constexpr size_t kMostHosts = 200;
constexpr size_t kIssuesPerRelease = 5;

using IssueName = std::pair<std::string, std::string>;  // Its project and its id.

struct Tally {
  uint64_t reports = 0;
  int64_t first = INT64_MAX, last = INT64_MIN;
};

struct History {
  int64_t first_seen = INT64_MAX;
  std::map<IssueName, uint64_t> issues;
};
using Histories = std::vector<std::pair<std::string, History>>;

// Of every release, whatever the selection's times and releases, in the order that they were first
// seen.
absl::StatusOr<Histories> HistoriesOf(QueryStore& store, Selection selection) {
  std::erase_if(selection.filter, [](const FilterTerm& term) {
    return term.field == FilterTerm::Field::kSince || term.field == FilterTerm::Field::kUntil ||
           term.field == FilterTerm::Field::kRelease;
  });
  std::map<std::string, History> by_name;
  TREEFALL_TRY(store.VisitCells(selection, {}, [&](const Cell& cell) {
    History& history = by_name[std::string(cell.release)];
    history.first_seen = std::min(history.first_seen, cell.seen.first);
    for (const IssueState& issue : cell.issues) {
      history.issues[{std::string(cell.project), issue.id}] += cell.reports;
    }
  }));
  Histories histories(by_name.begin(), by_name.end());
  // Reports with no release come first, and stand outside the order.
  std::ranges::sort(histories, {}, [](const auto& each) {
    return std::tuple(!each.first.empty(), each.second.first_seen, std::string_view(each.first));
  });
  return histories;
}

// For each of a release's projects, the issues of the last of `earlier` that is of that project.
History Before(const History& history, std::span<const Histories::value_type> earlier) {
  std::set<std::string> projects;
  for (const auto& [name, reports] : history.issues) projects.insert(name.first);
  History before;
  for (const auto& [release, other] : earlier | std::views::reverse) {
    for (const auto& each : other.issues) {
      if (!release.empty() && projects.contains(each.first.first)) before.issues.insert(each);
    }
    for (const auto& [name, reports] : other.issues) projects.erase(name.first);
  }
  return before;
}

// The issues of `history` that none of `others` has, the largest first.
absl::Status Without(const History& history, std::span<const Histories::value_type> others,
                     QueryStore& store, int64_t now, Overview::Standouts& standouts) {
  std::vector<std::pair<uint64_t, IssueName>> found;
  for (const auto& each : history.issues) {
    const auto has_it = [&](const auto& other) {
      return !other.first.empty() && other.second.issues.contains(each.first);
    };
    if (std::ranges::none_of(others, has_it)) found.emplace_back(each.second, each.first);
  }
  standouts.count = found.size();
  std::ranges::sort(found, std::greater());
  found.resize(std::min(found.size(), kIssuesPerRelease));
  for (const auto& [reports, name] : found) {
    TREEFALL_ASSIGN(const auto details,
                    store.GetIssue({IdMatch::Kind::kIssue, name.first, name.second}, now));
    standouts.first.push_back(details.issue());
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<Fleet> MakeFleet(QueryStore& store, const Selection& selection, int64_t now) {
  std::map<std::string, std::map<std::string, Tally>> by_release;
  std::map<std::string, Fleet::Host> hosts;
  TREEFALL_TRY(store.VisitCells(selection, {.by_host = true}, [&](const Cell& cell) {
    const std::string name(cell.host);
    Tally& tally = by_release[std::string(cell.release)][name];
    tally = {tally.reports + cell.reports, std::min(tally.first, cell.seen.first),
             std::max(tally.last, cell.seen.last)};
    Fleet::Host& host = hosts.try_emplace(name, Fleet::Host{name, 0, INT64_MIN}).first->second;
    host.reports += cell.reports;
    host.last_seen = std::max(host.last_seen, cell.seen.last);
  }));

  Fleet fleet;
  for (auto& [name, host] : hosts) fleet.hosts.push_back(std::move(host));
  std::ranges::sort(fleet.hosts, {}, [](const Fleet::Host& host) {
    return std::pair(~host.reports, std::string_view(host.name));
  });
  fleet.hosts.resize(std::min(hosts.size(), kMostHosts));
  fleet.more_hosts = hosts.size() - fleet.hosts.size();

  TREEFALL_ASSIGN(const Histories histories, HistoriesOf(store, selection));
  const std::span all(histories);
  std::multimap<int64_t, std::string> by_last_seen;
  for (const auto& [name, tallies] : by_release) {
    const auto last_of = [](const auto& each) { return each.second.last; };
    by_last_seen.emplace(last_of(*std::ranges::max_element(tallies, {}, last_of)), name);
  }
  for (auto oldest = by_last_seen.begin(); by_release.size() > kMostReleases; ++oldest) {
    fleet.more_releases += by_release.erase(oldest->second);
  }
  for (size_t at = 0; at < all.size(); ++at) {
    const auto& [name, history] = all[at];
    const auto found = by_release.find(name);
    if (found == by_release.end()) continue;
    Fleet::Release release{name, 0, found->second.size(), history.first_seen};
    for (const auto& [host, tally] : found->second) release.reports += tally.reports;
    for (Fleet::Host& host : fleet.hosts) {
      const Tally& tally = found->second[host.name];
      host.by_release.push_back(tally.reports);
      host.seconds_by_release.push_back(
          tally.reports > 0 ? tally.last / kSecondNanos - tally.first / kSecondNanos : 0);
    }
    if (!name.empty()) TREEFALL_TRY(Without(history, all.first(at), store, now, release.brought));
    TREEFALL_TRY(
        Without(Before(history, all.first(at)), all.subspan(at), store, now, release.ended));
    fleet.releases.push_back(std::move(release));
  }
  return fleet;
}

}  // namespace treefall
