#include "storage/clickhouse/db/book.h"

#include <algorithm>
#include <cstdlib>

#include "common/status_macros.h"
#include "storage/model/answers.h"
#include "storage/model/id_list.h"
#include "storage/model/packing.h"

namespace treefall::clickhouse {
namespace {

constexpr std::string_view kDefault = "default";

// Each incarnation is first absent, then there, and then perhaps given a number.
void PutProject(Draft& draft, const ProjectFact& fact) {
  draft.Put(kEveryone, IdOfContent(fact.name()), fact,
            4 * fact.incarnation() + (fact.exists() ? 1 : 0) + (fact.number() != 0 ? 1 : 0));
}

}  // namespace

uint64_t KeyOf(std::span<const uint64_t> numbers, std::string_view text) {
  std::string bytes;
  for (const uint64_t number : numbers) AppendId(number, bytes);
  return IdOfContent(bytes.append(text));
}

Book::Book(const Catalog& catalog, std::string_view name)
    : catalog_(&catalog),
      name_(name),
      fact_(&catalog.Get<ProjectFact>(kEveryone, IdOfContent(name))),
      key_(KeyOf({{fact_->incarnation()}}, name)) {}

std::vector<Book> Book::AllIn(const Catalog& catalog) {
  std::vector<Book> books = {Book(catalog, kDefault)};
  for (const auto& [key, fact] : catalog.All<ProjectFact>()) {
    if (fact->exists() && fact->name() != kDefault) books.emplace_back(catalog, fact->name());
  }
  std::ranges::sort(books, {}, &Book::name_);
  return books;
}

bool Book::exists() const { return fact_->exists() || name_ == kDefault; }

int64_t Book::number() const {
  if (name_ == kDefault) return 1;
  // 48 bits, which JavaScript's numbers hold.
  return fact_->number() != 0 ? fact_->number() : static_cast<int64_t>(key_ >> 16) + 2;
}

std::vector<Pattern> Book::Patterns() const {
  std::vector<Pattern> patterns;
  for (const auto& [key, fact] : All<PatternFact>()) patterns.push_back({key, fact});
  return patterns;
}

std::vector<Pattern> Book::PatternsOf(std::span<const uint64_t> issues) const {
  const absl::flat_hash_set<uint64_t> wanted(issues.begin(), issues.end());
  std::vector<Pattern> patterns = Patterns();
  std::erase_if(patterns, [&](const Pattern& pattern) {
    return std::ranges::none_of(pattern.fact->memberships(),
                                [&](const auto& each) { return wanted.contains(each.issue()); });
  });
  return patterns;
}

PatternIssues Book::IssuesOf(const PatternFact& pattern) const {
  PatternIssues issues;
  absl::flat_hash_map<uint64_t, size_t> places;
  for (const PatternFact::Membership& membership : pattern.memberships()) {
    const uint64_t head = HeadOf(membership.issue());
    const auto [place, is_new] = places.try_emplace(head, issues.heads.size());
    if (is_new) {
      issues.heads.push_back(head);
      issues.states.push_back({IssueIdText(head), StandingOf(head).status()});
      issues.leaves.emplace_back();
    }
    std::ranges::copy(membership.leaves(), std::back_inserter(issues.leaves[place->second]));
  }
  return issues;
}

StandingFact Book::StandingOf(uint64_t issue) const {
  StandingFact standing = catalog_->Get<StandingFact>(key_, issue);
  if (standing.status() == v1::Issue::STATUS_UNSPECIFIED)
    standing.set_status(v1::Issue::STATUS_OPEN);
  return standing;
}

uint64_t Book::HeadOf(uint64_t issue) const {
  for (std::vector<uint64_t> way;;) {
    const auto& standing = catalog_->Get<StandingFact>(key_, issue);
    if (!standing.has_merged_into() || Find<IssueFact>(standing.merged_into()) == nullptr) {
      return issue;
    }
    // Two daemons can each merge one issue into the other.
    if (const auto circle = std::ranges::find(way, issue); circle != way.end()) {
      return *std::min_element(circle, way.end());
    }
    way.push_back(std::exchange(issue, standing.merged_into()));
  }
}

std::vector<uint64_t> Book::MembersOf(uint64_t head) const {
  std::vector<uint64_t> members = {head};
  for (const auto& [issue, standing] : All<StandingFact>()) {
    if (issue != head && standing->has_merged_into() && HeadOf(issue) == head)
      members.push_back(issue);
  }
  std::ranges::sort(members, {}, [&](uint64_t issue) { return OrderOf(issue); });
  return members;
}

uint64_t Book::OrderOf(uint64_t issue) const {
  return catalog_->Get<IssueFact>(key_, issue).order();
}

std::vector<const ChangeFact*> Book::HistoryOf(uint64_t issue) const {
  std::vector<const ChangeFact*> history;
  for (const auto& [key, change] : All<ChangeFact>()) {
    if (change->issue() == issue) history.push_back(change);
  }
  std::ranges::sort(history, {}, &ChangeFact::order);
  return history;
}

Book MakeProject(Draft& draft, std::string_view name, int64_t number) {
  ProjectFact fact = draft.Get<ProjectFact>(kEveryone, IdOfContent(name));
  if (!Book(draft, name).exists() || (number != 0 && fact.number() == 0)) {
    fact.set_name(std::string(name));
    fact.set_exists(true);
    fact.set_number(number);
    PutProject(draft, fact);
  }
  return {draft, name};
}

void HideProject(Draft& draft, const std::string& name) {
  draft.Put(kEveryone, Book(draft, name).key(), PurgeFact());
  ProjectFact fact;
  fact.set_name(name);
  fact.set_incarnation(draft.Get<ProjectFact>(kEveryone, IdOfContent(name)).incarnation() + 1);
  PutProject(draft, fact);
  for (const auto& [key, token] : draft.All<TokenFact>()) {
    if (token->token().project() != name) continue;
    TokenFact revoked = *token;
    revoked.set_is_revoked(true);
    draft.Put(kEveryone, key, revoked);
  }
}

void AddLoss(Draft& draft, const Book& book, const v1::Loss& loss) {
  const uint64_t key = KeyOf({{loss.counter()}});
  const uint64_t rank = std::min(loss.total(), kHighestRank);
  if (rank <= draft.RankOf<LossFact>(book.key(), key)) return;
  LossFact fact;
  fact.set_total(std::min<uint64_t>(loss.total(), INT64_MAX));
  fact.set_host(loss.host());
  draft.Put(book.key(), key, fact, rank);
}

uint64_t DeploymentOf(std::string_view release, std::string_view environment) {
  return KeyOf(release, environment);
}

absl::StatusOr<v1::Report> OutlineOf(std::string_view packed) {
  TREEFALL_ASSIGN(const std::string bytes, Unpack(packed));
  v1::Report outline;
  if (!outline.ParseFromString(bytes)) return Damaged("pattern");
  return outline;
}

uint64_t IssueIdOf(const std::string& hex) { return std::strtoull(hex.c_str(), nullptr, 16); }

std::vector<uint64_t> KeysOf(std::span<const Pattern> patterns) {
  std::vector<uint64_t> keys(patterns.size());
  std::ranges::transform(patterns, keys.begin(), &Pattern::key);
  return keys;
}

}  // namespace treefall::clickhouse
