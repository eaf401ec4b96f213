#include "daemon/service/ingest/regrouper.h"

#include <algorithm>
#include <memory>

#include "absl/strings/str_cat.h"
#include "analysis/grouping/issue_key.h"
#include "analysis/remap/remapper.h"
#include "common/clock.h"
#include "common/status_macros.h"
#include "daemon/service/ingest/outline.h"
#include "daemon/service/ingest/record_builder.h"
#include "daemon/service/remap/project_library.h"
#include "storage/model/cancellation.h"

namespace treefall {
namespace {

// While the reports of one pattern are read, about this many of their new patterns are remembered.
constexpr size_t kMaxRememberedPatterns = 256;

absl::Status CheckNotCancelled() {
  return CancellationScope::IsCancelled() ? absl::CancelledError("the call was cancelled")
                                          : absl::OkStatus();
}

// An outline of key version 1 has no message, route or service. Returns whether `outline` has none
// of those, although its keys would depend on them.
bool LacksKeyInputs(const std::string& project, const v1::Report& outline,
                    const v1::GroupingRules& rules, KeySources& sources) {
  const auto has_message = [](const v1::Exception& each) { return !each.message().empty(); };
  if (std::ranges::any_of(outline.exceptions(), has_message) || !TransactionOf(outline).empty() ||
      !ServiceOf(outline).empty()) {
    return false;
  }
  v1::Report filled = outline;
  for (v1::Exception& exception : *filled.mutable_exceptions()) exception.set_message("?");
  filled.set_transaction("?");
  v1::Pair& service = *filled.add_tags();
  service.set_name("service");
  service.set_value("?");
  return !std::ranges::equal(IssuesOf(project, outline, rules, sources).issues,
                             IssuesOf(project, filled, rules, sources).issues, {},
                             &Membership::issue, &Membership::issue);
}

// Returns the outline, without stacks, that ingest would now give a report of the pattern `stored`.
v1::Report CurrentOutline(v1::Report& report, v1::Report& stored) {
  report.mutable_stacks()->Swap(stored.mutable_stacks());
  v1::Report outline = treefall::OutlineOf(report, stored.origin());
  report.mutable_stacks()->Swap(stored.mutable_stacks());
  if (stored.has_v1_report()) *outline.mutable_v1_report() = stored.v1_report();
  return outline;
}

}  // namespace

// Stored patterns, with all that is needed to build them again.
class Regrouper::Batch {
 public:
  explicit Batch(const Regrouper& owner)
      : owner_(owner),
        library_(owner.project_, owner.store_, owner.text_cache_),
        cache_(owner.analysis_cache_.ForProject(owner.project_)) {}

  // Takes the patterns, reads their codes, and gives each frame the names that its code has.
  absl::Status Load(std::vector<StoredPattern> patterns) {
    patterns_ = std::move(patterns);
    std::vector<v1::Frame*> frames;
    std::set<ContentId> ids;
    for (StoredPattern& pattern : patterns_) {
      for (v1::Stack& stack : *pattern.outline.mutable_stacks()) {
        for (v1::Frame& frame : *stack.mutable_frames()) {
          ids.insert({frame.code(), frame.remapping().generated().code()});
          if (!frame.has_remapping()) frames.push_back(&frame);
        }
      }
    }
    ids.erase(0);
    TREEFALL_ASSIGN(codes_, owner_.store_.GetCodes(owner_.project_, {ids.begin(), ids.end()}));
    for (const auto& [id, code] : codes_) {
      SharedRecord record(code.SerializeAsString());
      record.id = id;
      cache_->codes.Insert(id, std::move(record), code.ByteSizeLong());
    }
    for (v1::Frame* frame : frames) CopyCode(*frame);
    return absl::OkStatus();
  }

  // Returns the pattern's outline with each frame as it was sent.
  v1::Report AsSent(const StoredPattern& pattern) const {
    v1::Report outline = pattern.outline;
    for (v1::Stack& stack : *outline.mutable_stacks()) {
      for (v1::Frame& frame : *stack.mutable_frames()) {
        UndoRemap(frame);
        CopyCode(frame);
      }
    }
    return outline;
  }

  // The result may be postponed.
  absl::StatusOr<BuiltPattern> Build(ContentId id, const v1::GroupingRules& rules,
                                     absl::FunctionRef<v1::Report()> make_outline) {
    const auto code_of = [this](ContentId code) { return CodeOf(code); };
    return BuildPattern(id, owner_.project_, rules, make_outline, code_of, library_, *cache_);
  }

  absl::StatusOr<BuiltPattern> Rebuild(const StoredPattern& stored,
                                       const v1::GroupingRules& rules) {
    return Build(stored.id, rules, [&] { return AsSent(stored); });
  }

  const std::vector<StoredPattern>& patterns() const { return patterns_; }
  ProjectLibrary& library() { return library_; }

 private:
  const v1::Code* CodeOf(ContentId id) const {
    const auto found = codes_.find(id);
    return found != codes_.end() ? &found->second : nullptr;
  }

  void CopyCode(v1::Frame& frame) const {
    if (const v1::Code* code = CodeOf(frame.code())) CopyCodeToFrame(*code, frame);
  }

  const Regrouper& owner_;
  ProjectLibrary library_;
  const std::shared_ptr<ProjectCache> cache_;
  std::vector<StoredPattern> patterns_;
  absl::flat_hash_map<ContentId, v1::Code> codes_;
};

absl::Status Regrouper::VisitPatterns(PatternTest visit) const {
  return VisitBatches(std::nullopt, [&](Batch& batch) {
    return std::ranges::all_of(batch.patterns(), [&](const StoredPattern& stored) {
      return visit(stored, batch.library());
    });
  });
}

absl::Status Regrouper::Preview(
    uint64_t issue, const ProjectRules& rules,
    absl::FunctionRef<absl::Status(const RegroupedReports&)> visit) const {
  const auto all = [](const StoredPattern&, KeySources&) { return true; };
  const auto decline = [&](const RegroupedReports& reports) -> absl::StatusOr<bool> {
    TREEFALL_TRY(visit(reports));
    return false;
  };
  return Regroup(issue, rules, all, decline).status();
}

absl::StatusOr<uint64_t> Regrouper::Apply(
    std::optional<uint64_t> issue, const ProjectRules& rules, PatternTest affected,
    absl::FunctionRef<bool(const RegroupedReports&)> accept) const {
  return Regroup(issue, rules, affected,
                 [&](const RegroupedReports& reports) { return accept(reports); });
}

absl::StatusOr<uint64_t> Regrouper::ReprocessRelease(const v1::GroupingRules& rules,
                                                     const std::string& release) const {
  for (uint64_t reprocessed = 0;;) {
    Batch batch(*this);
    TREEFALL_ASSIGN(const int64_t version, batch.library().UploadsVersion(release));
    TREEFALL_ASSIGN(std::vector<StoredPattern> outdated,
                    store_.OutdatedPatterns(project_, release, version));
    if (outdated.empty()) return reprocessed;
    TREEFALL_TRY(batch.Load(std::move(outdated)));
    std::vector<PatternRecord> patterns;
    for (const StoredPattern& each : batch.patterns()) {
      TREEFALL_ASSIGN(patterns.emplace_back(), batch.Rebuild(each, rules));
    }
    TREEFALL_ASSIGN(const uint64_t changed,
                    store_.ReplacePatterns(project_, patterns, NowUnixNanos()));
    reprocessed += changed;
  }
}

absl::Status Regrouper::ReprocessPostponed(const ProjectRules& rules) const {
  absl::Status failure;
  for (ContentId after = 0;;) {
    TREEFALL_TRY(CheckNotCancelled());
    TREEFALL_ASSIGN(std::vector<StoredPattern> postponed,
                    store_.PostponedPatterns(project_, after));
    if (postponed.empty()) return failure;
    after = postponed.back().id;
    Batch batch(*this);
    TREEFALL_TRY(batch.Load(std::move(postponed)));
    std::vector<PatternRecord> patterns;
    std::vector<const StoredPattern*> lacking_details;
    for (const StoredPattern& stored : batch.patterns()) {
      TREEFALL_ASSIGN(BuiltPattern rebuilt, batch.Rebuild(stored, rules.rules));
      failure.Update(rebuilt.failure);
      if (rebuilt.is_postponed) continue;
      if (!rebuilt.missing.empty()) lacking_details.push_back(&stored);
      patterns.push_back(std::move(rebuilt));
    }
    if (patterns.empty()) continue;
    TREEFALL_TRY(store_.ReplacePatterns(project_, patterns, NowUnixNanos()).status());
    for (const StoredPattern* stored : lacking_details) {
      const auto all = [](const RegroupedReports&) { return true; };
      failure.Update(RegroupEachReport(batch, *stored, rules, all).status());
    }
  }
}

absl::Status Regrouper::VisitBatches(std::optional<uint64_t> issue,
                                     absl::FunctionRef<absl::StatusOr<bool>(Batch&)> visit) const {
  for (ContentId after = 0;;) {
    TREEFALL_TRY(CheckNotCancelled());
    TREEFALL_ASSIGN(std::vector<StoredPattern> patterns,
                    store_.ListPatterns(project_, issue, after));
    if (patterns.empty()) return absl::OkStatus();
    after = patterns.back().id;
    Batch batch(*this);
    TREEFALL_TRY(batch.Load(std::move(patterns)));
    TREEFALL_ASSIGN(const bool continues, visit(batch));
    if (!continues || !batch.library().status().ok()) return batch.library().status();
  }
}

absl::StatusOr<uint64_t> Regrouper::Regroup(std::optional<uint64_t> issue,
                                            const ProjectRules& rules, PatternTest affected,
                                            Decision accept) const {
  uint64_t changed = 0;
  TREEFALL_TRY(VisitBatches(issue, [&](Batch& batch) -> absl::StatusOr<bool> {
    std::vector<PatternRecord> replacements;
    for (const StoredPattern& stored : batch.patterns()) {
      if (!affected(stored, batch.library())) continue;
      TREEFALL_ASSIGN(BuiltPattern rebuilt, batch.Rebuild(stored, rules.rules));
      TREEFALL_TRY(rebuilt.failure);
      if (!rebuilt.missing.empty() ||
          LacksKeyInputs(project_, stored.outline, rules.rules, batch.library())) {
        TREEFALL_ASSIGN(const uint64_t moved, RegroupEachReport(batch, stored, rules, accept));
        changed += moved;
        continue;
      }
      TREEFALL_ASSIGN(const bool is_accepted, accept({stored, rebuilt, stored.reports}));
      if (is_accepted) replacements.push_back(std::move(rebuilt));
    }
    if (replacements.empty()) return true;
    TREEFALL_ASSIGN(
        const uint64_t replaced,
        store_.ReplacePatterns(project_, replacements, NowUnixNanos(), ReprocessCause::kRules));
    changed += replaced;
    return true;
  }));
  return changed;
}

// The keys need more than the pattern has, so its reports may go to different patterns.
absl::StatusOr<uint64_t> Regrouper::RegroupEachReport(Batch& batch, const StoredPattern& stored,
                                                      const ProjectRules& rules,
                                                      Decision accept) const {
  using SharedPattern = std::shared_ptr<BuiltPattern>;
  v1::Report sent = batch.AsSent(stored);
  absl::flat_hash_map<ContentId, SharedPattern> known;
  const std::string id_prefix = absl::StrCat(stored.id, " ", rules.id, " ");
  const auto pattern_of = [&](v1::Report& report) -> absl::StatusOr<SharedPattern> {
    for (v1::Report outline = CurrentOutline(report, sent);;) {
      const ContentId id = IdOfContent(id_prefix + outline.SerializeAsString());
      SharedPattern& pattern = known[id];
      if (pattern == nullptr) {
        TREEFALL_ASSIGN(BuiltPattern built, batch.Build(id, rules.rules, [&] {
          v1::Report whole = outline;
          *whole.mutable_stacks() = sent.stacks();
          return whole;
        }));
        TREEFALL_TRY(built.failure);
        pattern = std::make_shared<BuiltPattern>(std::move(built));
      }
      if (pattern->missing.empty()) return pattern;
      for (const KeyDetail detail : pattern->missing)
        *outline.add_details() = MakeKeyDetail(report, detail);
    }
  };

  uint64_t moved = 0;
  StoredReportPage page;
  do {
    TREEFALL_TRY(CheckNotCancelled());
    TREEFALL_ASSIGN(page, store_.ListPatternReports(project_, stored.id, page.next_page));
    if (known.size() > kMaxRememberedPatterns) known.clear();
    struct Group {
      std::vector<std::string> ids;
      uint64_t count = 0;
    };
    absl::flat_hash_map<SharedPattern, Group> groups;
    for (v1::Report& report : page.reports) {
      TREEFALL_ASSIGN(const SharedPattern pattern, pattern_of(report));
      groups[pattern].ids.push_back(report.id());
      groups[pattern].count += 1 + report.repeats();
    }
    std::vector<ReportMove> moves;
    for (auto& [pattern, group] : groups) {
      TREEFALL_ASSIGN(const bool is_accepted, accept({stored, *pattern, group.count}));
      if (!is_accepted) continue;
      for (std::string& id : group.ids) moves.push_back({std::move(id), pattern});
    }
    if (moves.empty()) continue;
    TREEFALL_ASSIGN(const uint64_t count, store_.MoveReports(project_, stored.id, moves,
                                                             AddMessagesAndTags, NowUnixNanos()));
    moved += count;
  } while (!page.next_page.empty());
  return moved;
}

}  // namespace treefall
