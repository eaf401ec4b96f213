#include "analysis/grouping/issue_key.h"

#include <algorithm>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"
#include "absl/strings/str_cat.h"
#include "analysis/graph/leaves.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/stack_key.h"
#include "treefall/v1/report.pb.h"

namespace treefall {
namespace {

// Finds the roots of explicit `from` chains. All calls together take linear time, and no call
// stack. The report must have passed ValidateReport; it and `rank` must outlive this.
//
// A chain goes on through a group, to the root of its members that has the least `rank`: neither
// wrapping nor the order of members counts, and n causes give n roots in any combination. A chain
// ends before it would come back to itself, or to a group that holds it.
class CauseRoots {
 public:
  using Rank = absl::FunctionRef<uint64_t(const RaisedLeaf&)>;

  CauseRoots(const v1::Report& report, Rank rank) : report_(report), rank_(rank) {}

  // Nothing where `leaf` has no cause.
  std::optional<RaisedLeaf> Of(uint32_t leaf);

 private:
  struct Node {
    bool seen = false;
    // Whether `root` is this exception or among its members, so that a group may lend it a stack.
    bool holds_root = false;
    // Nothing while it is being searched, and for a group that leads back into the search.
    std::optional<RaisedLeaf> root;
  };

  void Search(uint32_t start);
  void Settle(uint32_t index);

  const v1::Report& report_;
  Rank rank_;
  std::vector<Node> nodes_;
};

std::optional<RaisedLeaf> CauseRoots::Of(uint32_t leaf) {
  if (!report_.exceptions(leaf).has_cause()) return std::nullopt;
  nodes_.resize(report_.exceptions_size());
  if (!nodes_[leaf].seen) Search(leaf);
  return nodes_[leaf].holds_root ? std::nullopt : nodes_[leaf].root;
}

void CauseRoots::Search(uint32_t start) {
  // Each exception, with how many of its links have been followed.
  std::vector<std::pair<uint32_t, int>> path = {{start, 0}};
  nodes_[start].seen = true;
  while (!path.empty()) {
    const uint32_t index = path.back().first;
    const int link = path.back().second++;
    const v1::Exception& exception = report_.exceptions(index);
    const bool is_group = !exception.children().empty();
    if (is_group ? link == exception.children_size() : link > 0 || !exception.has_cause()) {
      Settle(index);
      path.pop_back();
      continue;
    }
    const uint32_t next = is_group ? exception.children(link) : exception.cause();
    if (!std::exchange(nodes_[next].seen, true)) path.emplace_back(next, 0);
  }
}

void CauseRoots::Settle(uint32_t index) {
  const v1::Exception& exception = report_.exceptions(index);
  const auto stack = exception.has_stack() ? std::optional(exception.stack()) : std::nullopt;
  if (exception.children().empty()) {
    const auto cause = exception.has_cause() ? nodes_[exception.cause()].root : std::nullopt;
    nodes_[index] = {true, !cause, cause.value_or(RaisedLeaf{index, stack})};
    return;
  }
  Node best;
  uint64_t least = 0;
  for (const uint32_t child : exception.children()) {
    Node member = nodes_[child];
    if (!member.root) return;
    if (member.holds_root && !member.root->stack) member.root->stack = stack;
    if (const uint64_t rank = rank_(*member.root); !best.root || rank < least) {
      best = member;
      least = rank;
    }
  }
  nodes_[index] = best;
}

// An IssueKey shows this many of a stack's innermost places. Its hash is of them all.
constexpr size_t kMostPlacesShown = 64;

struct TypeName {
  std::string_view module;
  std::string_view name;

  bool operator==(const TypeName&) const = default;
};

// Types that CPython has renamed since 3.9.
constexpr std::pair<TypeName, TypeName> kRenamed[] = {
    {{"socket", "timeout"}, {"builtins", "TimeoutError"}},
    {{"asyncio.exceptions", "TimeoutError"}, {"builtins", "TimeoutError"}},
    {{"concurrent.futures._base", "TimeoutError"}, {"builtins", "TimeoutError"}},
    {{"re", "error"}, {"re", "PatternError"}},
};

TypeName TypeOf(const v1::Exception& exception) {
  TypeName type{exception.module(), exception.type()};
  // multiprocessing loads the main script again under this name.
  if (type.module == "__mp_main__") type.module = "__main__";
  for (const auto& [before, now] : kRenamed) {
    if (type == before) return now;
  }
  return type;
}

std::string Dotted(std::string_view outer, std::string_view name) {
  return outer.empty() ? KeyText(name) : absl::StrCat(KeyText(outer), ".", KeyText(name));
}

// The parts of one report's keys. It reads each type and each stack once.
class Parts {
 public:
  Parts(const v1::Report& report, Reading reading, StatementsOf statements)
      : report_(report),
        reading_(reading),
        statements_(statements),
        types_(report.exceptions_size()) {}

  uint64_t Hash(const RaisedLeaf& raised) {
    std::optional<uint64_t>& type = types_[raised.exception];
    if (!type) {
      TypeName name = TypeOf(report_.exceptions(raised.exception));
      if (reading_ == Reading::kAsPrinted) name = {"", name.name.substr(name.name.rfind('.') + 1)};
      type = KeyHash().Add(name.module).Add(name.name).value();
    }
    return KeyHash(*type).Add(StackOf(raised).hash).value();
  }

  void Describe(const RaisedLeaf& raised, v1::IssueKey::Part::Role role, v1::IssueKey& key) {
    v1::IssueKey::Part& part = *key.add_parts();
    part.set_role(role);
    const TypeName type = TypeOf(report_.exceptions(raised.exception));
    const bool is_bare = type.module == "builtins" || type.module == "__main__";
    part.set_type(Dotted(is_bare ? "" : type.module, type.name));
    const StackKey& stack = StackOf(raised);
    part.set_whole_stack(stack.whole_stack);
    const std::span places(stack.places);
    for (const KeyPlace& place : places.last(std::min(places.size(), kMostPlacesShown))) {
      v1::IssueKey::Statement& statement = *part.add_statements();
      statement.set_module(KeyText(place.module));
      statement.set_function(Dotted(place.class_name, place.function));
      if (place.statement) statement.set_text(std::string(place.statement->text));
      if (place.address) statement.set_text(absl::StrCat("0x", absl::Hex(*place.address)));
      if (place.line) statement.set_line(*place.line);
    }
  }

  const v1::Frame* Site(const RaisedLeaf& raised) {
    if (!raised.stack) return nullptr;
    const auto [known, is_new] = sites_.try_emplace(*raised.stack);
    if (is_new) known->second = RaisingFrame(report_.stacks(*raised.stack));
    return known->second;
  }

 private:
  // The result lasts until the next call.
  const StackKey& StackOf(const RaisedLeaf& raised) {
    if (!raised.stack) return no_stack_;
    const v1::Stack& stack = report_.stacks(*raised.stack);
    const Ending ending = EndingOf(report_.exceptions(raised.exception), stack);
    const auto [known, is_new] = stacks_.try_emplace(std::pair(*raised.stack, ending));
    if (is_new) known->second = KeyOfStack(stack, ending, reading_, statements_);
    return known->second;
  }

  const v1::Report& report_;
  const Reading reading_;
  StatementsOf statements_;
  std::vector<std::optional<uint64_t>> types_;
  absl::flat_hash_map<std::pair<uint32_t, Ending>, StackKey> stacks_;
  absl::flat_hash_map<uint32_t, const v1::Frame*> sites_;
  StackKey no_stack_;
};

// A leaf with no raised group around it in the report takes the nearest among those that enclose
// it.
std::vector<RaisedLeaf> PlacedLeaves(const v1::Report& report) {
  std::optional<uint32_t> outer;
  for (const v1::Exception& group : report.enclosing()) {
    if (group.has_stack()) outer = group.stack();
  }
  std::vector<RaisedLeaf> leaves = RaisedLeaves(report);
  for (RaisedLeaf& leaf : leaves) {
    if (!leaf.stack) leaf.stack = outer;
  }
  return leaves;
}

}  // namespace

std::vector<Membership> IssuesOf(std::string_view project, const v1::Report& report,
                                 StatementsOf statements) {
  Parts parts(report, Reading::kFull, statements);
  Parts printed(report, Reading::kAsPrinted, statements);
  // Each way in must choose the same member of a group, so the full hash only breaks a tie.
  const auto rank = [&](const RaisedLeaf& raised) {
    return printed.Hash(raised) << 16 | parts.Hash(raised) >> 48;
  };
  CauseRoots roots(report, rank);
  const auto own_parts = std::ranges::count(report.fingerprint(), kOwnKey);
  const bool is_plain = own_parts == report.fingerprint_size();
  const bool has_own_key = is_plain || own_parts > 0;
  KeyHash scope(kKeyVersion);
  scope.Add(project).Add(has_own_key ? "leaf" : "fingerprint");
  for (const std::string& part : report.fingerprint()) {
    if (part != kOwnKey) scope.Add(part);
  }

  std::vector<Membership> issues;
  absl::flat_hash_map<uint64_t, size_t> index_of;
  for (const RaisedLeaf& leaf : PlacedLeaves(report)) {
    KeyHash hash = scope;
    std::optional<RaisedLeaf> cause;
    if (has_own_key) {
      hash.Add(parts.Hash(leaf));
      cause = roots.Of(leaf.exception);
      if (cause) hash.Add(parts.Hash(*cause));
    }
    const auto [known, is_new] = index_of.try_emplace(hash.value(), issues.size());
    if (is_new) {
      Membership& added = issues.emplace_back();
      added.issue = hash.value();
      added.site = parts.Site(leaf);
      added.key.set_version(kKeyVersion);
      *added.key.mutable_fingerprint() = report.fingerprint();
      if (has_own_key) parts.Describe(leaf, v1::IssueKey::Part::ROLE_LEAF, added.key);
      if (cause) parts.Describe(*cause, v1::IssueKey::Part::ROLE_CAUSE, added.key);
      if (has_own_key && added.site != nullptr && added.site->language() == "python") {
        added.kin = KinAt(*added.site, statements);
        added.kin.hash =
            KeyHash(scope).Add(printed.Hash(leaf)).Add(cause ? printed.Hash(*cause) : 0).value();
      }
    }
    issues[known->second].leaves.push_back(leaf.exception);
  }
  return issues;
}

}  // namespace treefall
