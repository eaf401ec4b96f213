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

// Finds the root cause at the end of a chain of `raise ... from`. All calls together take linear
// time, and none recurses. The report must have passed ValidateReport. It and `rank` must outlive
// this.
//
// At a group, a chain continues to the root of lowest `rank` among the members. So neither wrapping
// nor member order matters, and any combination of n causes gives at most n roots. A chain stops
// before it would return to itself or to a group that contains it.
class CauseRoots {
 public:
  using Rank = absl::FunctionRef<uint64_t(const RaisedLeaf&)>;

  CauseRoots(const v1::Report& report, Rank rank) : report_(report), rank_(rank) {}

  // Returns nullopt if `leaf` has no cause.
  std::optional<RaisedLeaf> Of(uint32_t leaf);

 private:
  struct Node {
    bool seen = false;
    // Whether `root` is this exception or one of its members, and so may inherit a group's stack.
    bool holds_root = false;
    // Empty while the node is being searched, and for a group that is part of a cycle.
    std::optional<RaisedLeaf> root;
  };

  void Search(uint32_t start);
  void Finish(uint32_t index);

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
  // Each exception on the search path, with the number of its links followed so far.
  std::vector<std::pair<uint32_t, int>> path = {{start, 0}};
  nodes_[start].seen = true;
  while (!path.empty()) {
    const uint32_t index = path.back().first;
    const int link = path.back().second++;
    const v1::Exception& exception = report_.exceptions(index);
    const bool is_group = !exception.children().empty();
    if (is_group ? link == exception.children_size() : link > 0 || !exception.has_cause()) {
      Finish(index);
      path.pop_back();
      continue;
    }
    const uint32_t next = is_group ? exception.children(link) : exception.cause();
    if (!std::exchange(nodes_[next].seen, true)) path.emplace_back(next, 0);
  }
}

void CauseRoots::Finish(uint32_t index) {
  const v1::Exception& exception = report_.exceptions(index);
  const auto stack = exception.has_stack() ? std::optional(exception.stack()) : std::nullopt;
  if (exception.children().empty()) {
    const auto cause = exception.has_cause() ? nodes_[exception.cause()].root : std::nullopt;
    nodes_[index] = {true, !cause, cause.value_or(RaisedLeaf{index, stack})};
    return;
  }
  Node best;
  uint64_t best_rank = 0;
  for (const uint32_t child : exception.children()) {
    Node member = nodes_[child];
    if (!member.root) return;
    if (member.holds_root && !member.root->stack) member.root->stack = stack;
    if (const uint64_t rank = rank_(*member.root); !best.root || rank < best_rank) {
      best = member;
      best_rank = rank;
    }
  }
  nodes_[index] = best;
}

// An IssueKey shows only this many innermost frames of a stack. The hash covers all of them.
constexpr size_t kMaxFramesShown = 64;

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
  // multiprocessing imports the main script again under this name.
  if (type.module == "__mp_main__") type.module = "__main__";
  for (const auto& [before, now] : kRenamed) {
    if (type == before) return now;
  }
  return type;
}

std::string Dotted(std::string_view outer, std::string_view name) {
  return outer.empty() ? KeyText(name) : absl::StrCat(KeyText(outer), ".", KeyText(name));
}

// Hashes and describes the parts of one report's keys, reading each type and stack only once.
class KeyParts {
 public:
  KeyParts(const v1::Report& report, KeyDetail key_detail, StatementsOf statements)
      : report_(report),
        key_detail_(key_detail),
        statements_(statements),
        types_(report.exceptions_size()) {}

  uint64_t Hash(const RaisedLeaf& raised) {
    std::optional<uint64_t>& type = types_[raised.exception];
    if (!type) {
      TypeName name = TypeOf(report_.exceptions(raised.exception));
      if (key_detail_ == KeyDetail::kAsPrinted)
        name = {"", name.name.substr(name.name.rfind('.') + 1)};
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
    const std::span key_frames(stack.key_frames);
    for (const KeyFrame& key_frame :
         key_frames.last(std::min(key_frames.size(), kMaxFramesShown))) {
      v1::IssueKey::Statement& statement = *part.add_statements();
      statement.set_module(KeyText(key_frame.module));
      statement.set_function(Dotted(key_frame.class_name, key_frame.function));
      if (key_frame.statement) statement.set_text(std::string(key_frame.statement->text));
      if (key_frame.address) statement.set_text(absl::StrCat("0x", absl::Hex(*key_frame.address)));
      if (key_frame.line) statement.set_line(*key_frame.line);
    }
  }

  const v1::Frame* Site(const RaisedLeaf& raised) {
    if (!raised.stack) return nullptr;
    const auto [known, is_new] = sites_.try_emplace(*raised.stack);
    if (is_new) known->second = RaisingFrame(report_.stacks(*raised.stack));
    return known->second;
  }

 private:
  // The result is valid until the next call.
  const StackKey& StackOf(const RaisedLeaf& raised) {
    if (!raised.stack) return no_stack_;
    const v1::Stack& stack = report_.stacks(*raised.stack);
    const StackEnd ending = StackEndOf(report_.exceptions(raised.exception), stack);
    const auto [known, is_new] = stacks_.try_emplace(std::pair(*raised.stack, ending));
    if (is_new) known->second = KeyOfStack(stack, ending, key_detail_, statements_);
    return known->second;
  }

  const v1::Report& report_;
  const KeyDetail key_detail_;
  StatementsOf statements_;
  std::vector<std::optional<uint64_t>> types_;
  absl::flat_hash_map<std::pair<uint32_t, StackEnd>, StackKey> stacks_;
  absl::flat_hash_map<uint32_t, const v1::Frame*> sites_;
  StackKey no_stack_;
};

// Like RaisedLeaves(), but a leaf with no stack falls back on the innermost one in `enclosing`.
std::vector<RaisedLeaf> LeavesWithStacks(const v1::Report& report) {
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
  KeyParts parts(report, KeyDetail::kFull, statements);
  KeyParts printed(report, KeyDetail::kAsPrinted, statements);
  // All intake formats must choose the same member of a group, so the full hash only breaks ties.
  const auto rank = [&](const RaisedLeaf& raised) {
    return printed.Hash(raised) << 16 | parts.Hash(raised) >> 48;
  };
  CauseRoots roots(report, rank);
  const auto default_parts = std::ranges::count(report.fingerprint(), kDefaultFingerprint);
  const bool is_plain = default_parts == report.fingerprint_size();
  const bool has_default_key = is_plain || default_parts > 0;
  KeyHash scope(kKeyVersion);
  scope.Add(project).Add(has_default_key ? "leaf" : "fingerprint");
  for (const std::string& part : report.fingerprint()) {
    if (part != kDefaultFingerprint) scope.Add(part);
  }

  std::vector<Membership> issues;
  absl::flat_hash_map<uint64_t, size_t> index_of;
  for (const RaisedLeaf& leaf : LeavesWithStacks(report)) {
    KeyHash hash = scope;
    std::optional<RaisedLeaf> cause;
    if (has_default_key) {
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
      if (has_default_key) parts.Describe(leaf, v1::IssueKey::Part::ROLE_LEAF, added.key);
      if (cause) parts.Describe(*cause, v1::IssueKey::Part::ROLE_CAUSE, added.key);
      if (has_default_key && added.site != nullptr && added.site->language() == "python") {
        added.secondary_key = SecondaryKeyAt(*added.site, statements);
        added.secondary_key.hash =
            KeyHash(scope).Add(printed.Hash(leaf)).Add(cause ? printed.Hash(*cause) : 0).value();
      }
    }
    issues[known->second].leaves.push_back(leaf.exception);
  }
  return issues;
}

}  // namespace treefall
