// What the facts of one project mean together.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "absl/container/flat_hash_set.h"
#include "absl/status/statusor.h"
#include "storage/clickhouse/db/catalog.h"
#include "storage/model/records.h"
#include "storage/model/report_filter.h"

namespace treefall::clickhouse {

// A key for a fact or a column, made of these parts.
uint64_t KeyOf(std::span<const uint64_t> numbers, std::string_view text = "");
inline uint64_t KeyOf(uint64_t first, uint64_t second) { return KeyOf({{first, second}}); }
inline uint64_t KeyOf(std::string_view first, std::string_view second) {
  return KeyOf({{IdOfContent(first)}}, second);
}

// The value of the column `deployment`.
inline uint64_t DeploymentOf(std::string_view release, std::string_view environment) {
  return KeyOf(release, environment);
}

using Membership = PatternFact::Membership;

// A pattern, under the key that its reports have.
struct Pattern {
  uint64_t key;
  const PatternFact* fact;
};

// It keeps nothing, so it follows a Draft. The catalog must outlive it.
class Project {
 public:
  // One that does not exist has the key that it will have, and no facts.
  Project(const Catalog& catalog, std::string_view name);
  // Those that exist, by name.
  static std::vector<Project> AllIn(const Catalog& catalog);

  const Catalog& catalog() const { return *catalog_; }
  const std::string& name() const { return name_; }
  uint64_t key() const { return key_; }
  bool exists() const;
  // What its DSNs have.
  int64_t number() const;

  template <typename Fact>
  const Fact* Find(uint64_t key) const {
    return catalog_->Find<Fact>(key_, key);
  }
  template <typename Fact>
  auto All() const {
    return catalog_->All<Fact>(key_);
  }

  uint64_t PatternKey(ContentId id) const { return KeyOf(key_, id); }
  std::vector<Pattern> Patterns() const;
  std::vector<Pattern> PatternsOf(std::span<const uint64_t> issues) const;
  PatternIssues IssuesOf(const PatternFact& pattern) const;

  const TriageState& TriageOf(uint64_t issue) const;
  uint64_t MergeRootOf(uint64_t issue) const;
  // A head and all that were merged into it, the oldest first.
  std::vector<uint64_t> MembersOf(uint64_t root) const;
  uint64_t OrderOf(uint64_t issue) const;
  // The oldest first.
  std::vector<const ChangeFact*> HistoryOf(uint64_t issue) const;

 private:
  const Catalog* catalog_;
  std::string name_;
  const ProjectFact* fact_;
  uint64_t key_;
};

// With a `number`, it gets that one.
Project MakeProject(Draft& draft, std::string_view name, int64_t number = 0);
// Its rows stay until they are purged.
void HideProject(Draft& draft, const std::string& name);

void AddLoss(Draft& draft, const Project& project, const v1::Loss& loss);

// With no stacks.
absl::StatusOr<v1::Report> OutlineOf(std::string_view packed);

std::vector<uint64_t> KeysOf(std::span<const Pattern> patterns);

}  // namespace treefall::clickhouse
