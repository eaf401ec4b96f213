// Changes to issues, as facts in a draft.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "storage/clickhouse/db/counts.h"
#include "storage/store.h"

namespace treefall::clickhouse {

// Changes one project's issues at one moment. `book` is of `draft`, and both must outlive it.
class Triage {
 public:
  Triage(Draft& draft, const Book& book, int64_t now) : draft_(draft), book_(book), now_(now) {}

  void SetStatus(uint64_t head, v1::Issue::Status status, const std::string& in_release);
  void MergeInto(uint64_t issue, uint64_t head);
  // Makes a merged issue a head again.
  void TakeOut(uint64_t issue);
  // Makes a resolved or regressed head the one of the two that its own reports say.
  void JudgeAgain(uint64_t head, const Totals& of_project);

  // Gives a new issue the status, merge and history of the one that its reports were in.
  void Inherit(uint64_t from, uint64_t to);
  // Makes the id of an issue that has no report left lead to `to`. Those merged into it follow.
  void Retire(uint64_t from, uint64_t to);

 private:
  void Link(uint64_t issue, std::optional<uint64_t> merged_into);
  void Log(uint64_t issue, v1::IssueChange::Kind kind, const std::string& release,
           const std::string& subject);

  Draft& draft_;
  const Book& book_;
  const int64_t now_;
};

// Notes what stored reports do to their issues: the first is news, and a late one is a regression.
// Each is written under a key that any daemon would give it, and so stands once.
class Newsroom {
 public:
  struct Report {
    uint64_t pattern;
    std::string_view id;
    int64_t time;
    int64_t received;
    uint64_t arrival;
  };

  Newsroom(Draft& draft, const View& view) : draft_(draft), view_(view) {}

  absl::Status Note(const Book& book, const Report& report);

 private:
  // Returns whether it is resolved still.
  absl::StatusOr<bool> RegressIfDue(const Book& book, uint64_t head, const std::string& release,
                                    const Report& report);
  void Publish(const Book& book, uint64_t key, uint64_t issue, bool is_regression);

  Draft& draft_;
  const View& view_;
  absl::flat_hash_set<uint64_t> settled_;         // Patterns of which no more can come.
  absl::flat_hash_map<uint64_t, Totals> totals_;  // By project, once they are needed.
};

// An issue, where its project is known by name.
using IssueName = std::pair<std::string, uint64_t>;

// These do what Store's methods do, and return the issues to answer with. `view` is the draft's
// base.
absl::StatusOr<std::vector<IssueName>> SetStatus(Draft& draft, const View& view,
                                                 const std::vector<IdMatch>& matches,
                                                 v1::Issue::Status status,
                                                 const std::string& in_release, int64_t now);
absl::StatusOr<std::vector<IssueName>> Merge(Draft& draft, const View& view,
                                             const std::vector<IdMatch>& matches, int64_t now);
absl::StatusOr<std::vector<IssueName>> Unmerge(Draft& draft, const View& view,
                                               const std::vector<IdMatch>& matches, int64_t now);

}  // namespace treefall::clickhouse
