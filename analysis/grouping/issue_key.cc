#include "analysis/grouping/issue_key.h"

#include <algorithm>
#include <optional>
#include <span>
#include <string>

#include "absl/container/flat_hash_map.h"
#include "absl/strings/str_cat.h"
#include "analysis/graph/leaves.h"
#include "analysis/grouping/causes.h"
#include "analysis/grouping/key_hash.h"
#include "analysis/grouping/key_text.h"
#include "analysis/grouping/stack_key.h"

namespace treefall {
namespace {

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
