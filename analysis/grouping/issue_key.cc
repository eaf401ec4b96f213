#include "analysis/grouping/issue_key.h"

#include <algorithm>
#include <map>
#include <optional>
#include <string>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "analysis/graph/leaves.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/leaf_key.h"
#include "analysis/grouping/stable_names.h"
#include "analysis/grouping/v1_hashes.h"
#include "analysis/text/source_lines.h"

namespace treefall {
namespace {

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

// Returns the report that version 1 of the keys saw, unless `report` can stand for it.
std::optional<v1::Report> AsInVersion1(const v1::Report& report) {
  if (!report.v1_report().exceptions().empty()) return report.v1_report();
  // The members of a group that came from a pool's worker had no stacks.
  std::vector<bool> is_added;
  for (const v1::Stack& stack : report.stacks())
    is_added.push_back(!stack.frames().empty() &&
                       std::ranges::all_of(stack.frames(), &v1::Frame::synthetic));
  if (std::ranges::count(is_added, true) == 0) return std::nullopt;
  v1::Report old = report;
  for (v1::Exception& exception : *old.mutable_exceptions()) {
    if (exception.has_stack() && is_added[exception.stack()]) exception.clear_stack();
  }
  return old;
}

// The start of every key of a report: the version, the project and the fingerprint.
struct KeyScope {
  KeyScope(int version, std::string_view project, const v1::Report& report) : hash(version) {
    const auto defaults = std::ranges::count(report.fingerprint(), kDefaultFingerprint);
    is_subdivided = defaults < report.fingerprint_size();
    has_leaf_key = !is_subdivided || defaults > 0;
    hash.Add(project).Add(has_leaf_key ? "leaf" : "fingerprint");
    for (const std::string& part : report.fingerprint()) {
      if (part != kDefaultFingerprint)
        hash.AddHashed(DecodeV1Hash(part).value_or(KeyHash::OfPart(part)));
    }
  }

  uint64_t IdOf(LeafKeys& keys, const RaisedLeaf& leaf) const {
    KeyHash whole = hash;
    if (has_leaf_key) keys.AddTo(whole, keys.ExceptionsOf(leaf), is_subdivided);
    return whole.value();
  }

  KeyHash hash;
  bool is_subdivided;
  bool has_leaf_key;
};

class Grouper {
 public:
  Grouper(std::string_view project, const v1::Report& report, const v1::GroupingRules& rules,
          KeySources& sources)
      : report_(report),
        old_report_(AsInVersion1(report)),
        rules_(rules),
        sources_(sources),
        scope_(kKeyVersion, project, report),
        secondary_scope_(1, project, report),
        old_scope_(1, project, report.has_v1_report() ? report.v1_report() : report),
        details_(report),
        keys_(report, {}, sources, details_),
        keys_without_libraries_(report, {.without_libraries = true}, sources, details_),
        old_keys_(old_report_ ? *old_report_ : report, {.is_version_1 = true}, sources, details_) {}

  Grouping Run() && {
    absl::flat_hash_map<uint64_t, size_t> index_of;
    for (const RaisedLeaf& leaf : LeavesWithStacks(report_)) {
      Membership membership{scope_.IdOf(keys_, leaf)};
      ApplySplits(leaf, membership);
      const auto [known, is_new] = index_of.try_emplace(membership.issue, result_.issues.size());
      if (is_new) Complete(leaf, result_.issues.emplace_back(std::move(membership)));
      result_.issues[known->second].leaves.push_back(leaf.exception);
    }
    result_.missing = details_.missing();
    return std::move(result_);
  }

 private:
  std::optional<std::string> SplitValue(const v1::Split& split, const RaisedLeaf& leaf) {
    if (split.by() == v1::Split::BY_MESSAGE) {
      const std::string* shape = details_.Find({leaf.exception, KeyDetail::Form::kShape});
      return shape != nullptr ? std::optional(*shape) : std::nullopt;
    }
    const RaisedLeaf at_fault = keys_.AtFault(keys_.ExceptionsOf(leaf));
    if (!at_fault.stack) return "";
    const v1::Frame* site = keys_.StackOf(at_fault).site;
    const auto [known, is_new] = callers_.try_emplace({site, split.depth()});
    if (is_new)
      known->second = CallersOf(report_.stacks(static_cast<int>(*at_fault.stack)), site,
                                split.depth(), sources_);
    return known->second;
  }

  void ApplySplits(const RaisedLeaf& leaf, Membership& membership) {
    for (const v1::Split& split : rules_.splits()) {
      if (std::ranges::count(split.keys(), membership.issue) == 0) continue;
      const std::optional<std::string> value = SplitValue(split, leaf);
      if (!value || (split.has_kept() && *value == split.kept())) continue;
      membership.issue = KeyHash(split.issue()).Add(split.by()).Add(*value).value();
      membership.split_from = split.issue();
      v1::IssueKey::SplitValue& shown = *membership.key.add_splits();
      shown.set_by(split.by());
      shown.set_value(*value);
    }
  }

  // Many issues of one report may share a fingerprint or a stack. Once their descriptions are large
  // in all, each later one has only the start of the fingerprint, and the innermost frames.
  void Describe(const KeyExceptions& exceptions, v1::IssueKey& key) {
    constexpr size_t kMaxDescribedBytes = size_t{2} << 20;
    constexpr int kBriefParts = 2;
    key.set_version(kKeyVersion);
    if (scope_.has_leaf_key) keys_.Describe(exceptions, scope_.is_subdivided, key);
    if (described_bytes_ <= kMaxDescribedBytes) {
      *key.mutable_fingerprint() = report_.fingerprint();
      described_bytes_ += key.ByteSizeLong() + sizeof(std::string) * key.fingerprint_size();
      return;
    }
    for (int i = 0; i < std::min(report_.fingerprint_size(), kBriefParts); ++i)
      key.add_fingerprint(KeyText(report_.fingerprint(i)));
    for (v1::IssueKey::Part& part : *key.mutable_parts()) {
      part.mutable_statements()->DeleteSubrange(0, std::max(part.statements_size() - 1, 0));
    }
  }

  void Complete(const RaisedLeaf& leaf, Membership& membership) {
    const KeyExceptions exceptions = keys_.ExceptionsOf(leaf);
    membership.site = keys_.StackOf(keys_.AtFault(exceptions)).site;
    Describe(exceptions, membership.key);
    if (membership.split_from != 0) return;

    if (scope_.has_leaf_key && membership.site != nullptr)
      membership.secondary_key = SecondaryKeyOf(exceptions);
    if (!rules_.libraries().empty()) {
      const uint64_t id = scope_.IdOf(keys_without_libraries_, leaf);
      if (id != membership.issue) membership.earlier_ids.push_back(id);
    }
    membership.earlier_ids.push_back(old_scope_.IdOf(old_keys_, OldLeafOf(leaf)));
  }

  // An exception has the same index in both reports, unless the old one has only the first.
  RaisedLeaf OldLeafOf(const RaisedLeaf& leaf) {
    if (!old_report_) return leaf;
    if (old_leaves_.empty()) {
      for (const RaisedLeaf& each : LeavesWithStacks(*old_report_))
        old_leaves_.emplace(each.exception, each);
    }
    const auto found = old_leaves_.find(leaf.exception);
    return (found != old_leaves_.end() ? found : old_leaves_.begin())->second;
  }

  SecondaryIssueKey SecondaryKeyOf(const KeyExceptions& exceptions) {
    const RaisedLeaf at_fault = keys_.AtFault(exceptions);
    const StackKey& stack = keys_.StackOf(at_fault);
    const v1::Frame& site = *stack.site;
    KeyHash hash = secondary_scope_.hash;
    if (IsJavaScript(site.language())) {
      return stack.is_by_position ? AcrossBuilds(hash, at_fault, stack) : SecondaryIssueKey();
    }
    keys_.AddPrintedTo(hash, exceptions);
    const SourceLevel level = SourceLevelOf(site);
    const std::string_view transaction = keys_.TransactionIn(exceptions);
    KeyHash detail;
    const bool has_lines =
        site.language() == "python" && level != SourceLevel::kPrinted && HasSource(site);
    if (const StatementIndex* index = has_lines ? sources_.Statements(site.source()) : nullptr) {
      detail.Add(FrameReader({}, sources_).ModuleOf(site))
          .Add(index->LinesFrom(LineInSource(site)).value_or(Statement()).hash);
    }
    if (!transaction.empty()) detail.Add(transaction);
    return {hash.value(), static_cast<int64_t>(level), detail.value()};
  }

  // A position tells the failures of one build apart. Their messages match them with another
  // build's.
  SecondaryIssueKey AcrossBuilds(KeyHash hash, const RaisedLeaf& raised, const StackKey& stack) {
    constexpr size_t kMaxMinifiedNameBytes = 2;
    const std::string* words = details_.Find({raised.exception, KeyDetail::Form::kUnminified});
    if (words == nullptr) return {};
    const std::string function = StableFunction(stack.site->language(), stack.site->function());
    const std::string& type = report_.exceptions(static_cast<int>(raised.exception)).type();
    hash.Add(stack.key_frames[0].module).Add(*words);
    for (const std::string& name : {type, function})
      hash.Add(name.size() > kMaxMinifiedNameBytes ? name : "");
    const KeyHash build = KeyHash().Add(FileNameOf(*stack.site)).Add(report_.origin().release());
    return {hash.value(), static_cast<int64_t>(build.value() >> 1)};
  }

  const v1::Report& report_;
  const std::optional<v1::Report> old_report_;
  const v1::GroupingRules& rules_;
  KeySources& sources_;
  const KeyScope scope_;
  // It has no version of its own, so that it also matches the issues that version 1 made.
  const KeyScope secondary_scope_;
  const KeyScope old_scope_;
  OutlineDetails details_;
  LeafKeys keys_;
  LeafKeys keys_without_libraries_;
  LeafKeys old_keys_;
  std::map<uint32_t, RaisedLeaf> old_leaves_;
  std::map<std::pair<const v1::Frame*, uint32_t>, std::string> callers_;  // By site and depth.
  size_t described_bytes_ = 0;
  Grouping result_;
};

}  // namespace

Grouping IssuesOf(std::string_view project, const v1::Report& outline,
                  const v1::GroupingRules& rules, KeySources& sources) {
  return Grouper(project, outline, rules, sources).Run();
}

}  // namespace treefall
