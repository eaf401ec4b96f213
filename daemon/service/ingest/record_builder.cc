#include "daemon/service/ingest/record_builder.h"

#include <set>

#include "absl/container/flat_hash_set.h"
#include "absl/time/time.h"
#include "analysis/graph/frames.h"
#include "analysis/graph/leaves.h"
#include "analysis/grouping/issue_key.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/libraries.h"
#include "analysis/grouping/v1_hashes.h"
#include "analysis/symbols/symbols.h"
#include "common/exceptions.h"
#include "common/messages/message_shape.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"
#include "daemon/service/ingest/outline.h"
#include "storage/model/report_body.h"
#include "storage/model/report_filter.h"

namespace treefall {
namespace {

IssueRecord MakeIssueRecord(Membership& membership, const v1::Report& outline) {
  IssueRecord issue{membership.issue, membership.key.SerializeAsString(),
                    std::move(membership.leaves)};
  issue.type = Shorten(outline.exceptions(static_cast<int>(issue.leaves.front())).type(),
                       kMaxListedTextBytes);
  issue.secondary_key = {membership.secondary_key.hash, membership.secondary_key.source_level,
                         membership.secondary_key.detail};
  issue.earlier_ids = std::move(membership.earlier_ids);
  issue.split_from = membership.split_from;
  if (const v1::Frame* site = membership.site) {
    issue.file = Shorten(site->file(), kMaxListedTextBytes);
    issue.function = Shorten(site->function(), kMaxListedTextBytes);
    if (site->has_line()) issue.line = site->line();
  }
  return issue;
}

StackRecord MakeStackRecord(v1::Stack& stack, ProjectCache& cache) {
  StackRecord record;
  for (v1::Frame& frame : *stack.mutable_frames()) {
    const v1::Remapping& remapping = frame.remapping();
    const ContentId code = (remapping.has_generated() ? remapping.generated() : frame).code();
    if (code != 0 && !frame.has_remapping()) ClearCodeFromFrame(frame);
    FrameRecord stored(frame, code != 0 ? cache.codes.Find(code) : nullptr);
    const ContentId id = stored.id;
    const size_t bytes = stored.encoded.size();
    record.Append(cache.frames.Insert(id, std::move(stored), bytes));
  }
  return record;
}

// Returns the heap memory of a pattern, without its frames.
size_t HeapBytes(const PatternRecord& pattern) {
  size_t bytes = pattern.release.size() + pattern.environment.size() + pattern.outline.size() +
                 pattern.names.capacity();
  for (const StackRecord& stack : pattern.stacks) {
    bytes += sizeof(stack) + stack.nodes().capacity() * sizeof(StackRecord::Node);
  }
  for (const auto& source : pattern.sources) bytes += source->text().size();
  for (const IssueRecord& issue : pattern.issues) {
    bytes += sizeof(issue) + issue.key.size() + issue.leaves.capacity() * sizeof(uint32_t) +
             issue.type.size() + issue.file.size() + issue.function.size();
  }
  return bytes;
}

constexpr int64_t kMaxSkewNanos = 1'000'000'000;

// Replaces a missing or future time by `now`. A future time would pin the report to the top of
// every list, so it is kept only as a detail.
int64_t ClampedTime(v1::Report& report, int64_t now) {
  const int64_t time = report.time_unix_nanos();
  if (time <= now + kMaxSkewNanos) return time != 0 ? time : now;
  v1::Pair& detail = *report.add_details();
  detail.set_name("sender.time");
  detail.set_value(
      absl::FormatTime("%Y-%m-%dT%H:%M:%E6SZ", absl::FromUnixNanos(time), absl::UTCTimeZone()));
  return now;
}

// Limits the number of repeats and the time of the last, in both the report and its record.
void AddRepeats(v1::Report& report, ReportRecord& record) {
  if (report.repeats() == 0) return report.clear_last_repeat_unix_nanos();
  const int64_t now = record.received_unix_nanos, last = report.last_repeat_unix_nanos();
  record.repeats = static_cast<int64_t>(std::min<uint64_t>(report.repeats(), kMaxRepeats));
  record.first_unix_nanos = record.time_unix_nanos;
  record.time_unix_nanos =
      std::max(record.time_unix_nanos, last > now + kMaxSkewNanos ? now : last);
  report.set_repeats(record.repeats);
  report.set_last_repeat_unix_nanos(record.time_unix_nanos);
}

void AddShapes(const v1::Report& report, const IssueRecord& issue, ReportRecord& record) {
  absl::flat_hash_set<std::string> seen;
  const std::string* previous = nullptr;
  for (const uint32_t leaf : issue.leaves) {
    const std::string& message = report.exceptions(static_cast<int>(leaf)).message();
    if (previous != nullptr && *previous == message) continue;
    std::string shape = MessageShape(message);
    if (issue.leaves.size() == 1 || seen.insert(shape).second) {
      record.shapes.push_back({issue.leaves.front(), std::move(shape),
                               Shorten(message, kMaxListedTextBytes), previous == nullptr});
    }
    previous = &message;
  }
}

// Returns PatternRecord::builds.
std::vector<std::string> BuildsOf(const v1::Report& outline, ProjectLibrary& library) {
  std::set<std::string> builds;
  for (const v1::Stack& stack : outline.stacks()) {
    for (const v1::Frame& frame : stack.frames()) {
      if (!frame.debug_id().empty()) builds.insert(BuildIdForMap(frame.debug_id()));
      if (!NeedsSymbols(frame)) continue;
      const std::string& build_id = frame.native().build_id();
      builds.insert(build_id);
      const Symbols* symbols = library.SymbolsOf(build_id);
      if (symbols == nullptr) continue;
      // Retention keeps these files too for as long as reports use them.
      builds.insert(BuildIdForBinary(build_id));
      if (const std::string unit = symbols->SplitUnitAt(LookupAddressOf(frame)); !unit.empty())
        builds.insert(BuildIdForSplitUnit(unit));
    }
  }
  return {builds.begin(), builds.end()};
}

// Symbolizes and remaps the stacks. Returns the texts that the store lacks and the frames now need.
std::vector<std::shared_ptr<const v1::Source>> ResolveFrames(v1::Report& outline,
                                                             const v1::GroupingRules& rules,
                                                             Remapper::CodeOf code_of,
                                                             ProjectLibrary& library) {
  Remapper remapper(library, library.Uploads(outline.origin().release()));
  for (v1::Stack& stack : *outline.mutable_stacks()) {
    UndoExclusions(stack);
    Symbolize(stack,
              [&](const v1::Native& native) { return library.SymbolsOf(native.build_id()); });
    remapper.Remap(stack, code_of);
    ExcludeLibraries(rules, stack);
  }
  if (outline.has_v1_report()) {
    for (v1::Stack& stack : *outline.mutable_v1_report()->mutable_stacks()) {
      for (v1::Frame& frame : *stack.mutable_frames()) UndoRemap(frame);
      remapper.Remap(stack, code_of);
    }
  }
  std::vector<std::shared_ptr<const v1::Source>> sources;
  for (const SharedDocument& text : remapper.texts()) {
    if (text->storage_state() == Document::StorageState::kNew)
      sources.emplace_back(text, &text->source());
  }
  return sources;
}

// Groups an outline without any analysis: by the first leaf's type and innermost frame.
Grouping ProvisionalIssueOf(const std::string& project, v1::Report& outline) {
  Membership issue{.leaves = Leaves(outline)};
  const v1::Exception& leaf = outline.exceptions(static_cast<int>(issue.leaves.front()));
  for (v1::Stack& stack : *outline.mutable_stacks())
    Symbolize(stack, [](const v1::Native&) { return nullptr; });
  KeyHash hash = KeyHash().Add("provisional").Add(project).Add(leaf.type());
  if (leaf.has_stack()) {
    const auto& frames = outline.stacks(static_cast<int>(leaf.stack())).frames();
    if (!frames.empty()) hash.Add((issue.site = &*frames.rbegin())->SerializeAsString());
  }
  issue.issue = hash.value();
  issue.key.set_version(kKeyVersion);
  return {{std::move(issue)}};
}

}  // namespace

absl::StatusOr<BuiltPattern> BuildPattern(ContentId id, const std::string& project,
                                          const v1::GroupingRules& rules,
                                          absl::FunctionRef<v1::Report()> make_outline,
                                          Remapper::CodeOf code_of, ProjectLibrary& library,
                                          ProjectCache& cache) {
  v1::Report outline = make_outline();
  BuiltPattern pattern{{id, outline.origin().release(), outline.origin().environment(),
                        outline.level(), std::string(ServiceOf(outline))}};
  TREEFALL_ASSIGN(pattern.uploads, library.UploadsVersion(pattern.release));
  Grouping grouping;
  pattern.failure = CatchExceptions([&] {
    pattern.builds = BuildsOf(outline, library);
    pattern.sources = ResolveFrames(outline, rules, code_of, library);
    grouping = IssuesOf(project, outline, rules, library);
    return absl::OkStatus();
  });
  if (!pattern.failure.ok()) {
    pattern.sources.clear();
    outline = make_outline();
    grouping = ProvisionalIssueOf(project, outline);
  }
  pattern.failure.Update(library.TakeFailure());
  TREEFALL_TRY(library.status());
  pattern.is_postponed = !pattern.failure.ok();
  ForgetV1Hashes(outline);
  pattern.missing.assign(grouping.missing.begin(), grouping.missing.end());

  pattern.names = SearchableNames(outline);
  for (Membership& membership : grouping.issues) {
    pattern.issues.push_back(MakeIssueRecord(membership, outline));
  }
  for (v1::Stack& stack : *outline.mutable_stacks()) {
    pattern.stacks.push_back(MakeStackRecord(stack, cache));
  }
  outline.clear_stacks();
  pattern.outline = Pack(outline.SerializeAsString());
  return pattern;
}

std::string SearchableNames(const v1::Report& outline) {
  absl::flat_hash_set<std::string> seen;
  std::string names;
  const auto add = [&](const std::string& name) {
    if (seen.insert(name).second) names.append(name).push_back('\n');
  };
  for (const v1::Exception& exception : outline.exceptions()) add(FullTypeName(exception));
  for (const v1::Stack& stack : outline.stacks()) {
    for (const v1::Frame& frame : stack.frames()) {
      add(frame.file());
      add(frame.function());
      add(frame.qualified_name());
    }
  }
  return names;
}

void AddMessagesAndTags(const v1::Report& report, ReportRecord& record) {
  for (const IssueRecord& issue : record.pattern->issues) AddShapes(report, issue, record);
  record.messages.reserve(report.exceptions_size());
  for (const v1::Exception& each : report.exceptions()) record.messages.push_back(each.message());
  record.tags.reserve(report.tags_size());
  for (const v1::Pair& tag : report.tags()) record.tags.emplace_back(tag.name(), tag.value());
}

ReportRecord RecordBuilder::Build(v1::Report& report, std::shared_ptr<const PatternRecord> pattern,
                                  std::span<const std::string_view> locals) {
  ReportRecord record{
      .id = report.id(), .time_unix_nanos = ClampedTime(report, now_), .received_unix_nanos = now_};
  AddRepeats(report, record);
  record.origin =
      report.has_origin() ? std::make_shared<const OriginRecord>(report.origin()) : origin_record_;
  record.pattern = std::move(pattern);
  AddMessagesAndTags(report, record);
  if (report.has_trail()) DecodeTrail(*report.mutable_trail(), record);

  const IssueRecord& first = record.pattern->issues.front();
  record.type = first.type;
  record.message = record.shapes.front().message;
  report.clear_v1_report();
  record.body = PackBody(report, first.leaves.front(), record, locals);
  return record;
}

absl::StatusOr<std::shared_ptr<const PatternRecord>> RecordBuilder::PatternOf(v1::Report& report) {
  CountWithoutInlined(report);
  const v1::Origin& origin = report.has_origin() ? report.origin() : origin_;
  ContentId id = PatternId(report, origin, rules_.id, codes_, scratch_);
  TREEFALL_ASSIGN(const int64_t uploads, library_.UploadsVersion(origin.release()));
  // Each round adds the message details that the last one's keys asked for. Most need none.
  for (std::vector<v1::Pair> details;; id = IdWithDetails(id, details)) {
    const uint64_t key = id + uploads;
    std::shared_ptr<const BuiltPattern> pattern = cache_.patterns.Find(key);
    if (pattern == nullptr && postponed_.contains(key)) pattern = postponed_[key];
    if (pattern == nullptr) {
      const auto make_outline = [&] {
        v1::Report outline = OutlineOf(report, origin);
        outline.mutable_details()->Add(details.begin(), details.end());
        for (const v1::Stack& stack : report.stacks()) *outline.add_stacks() = codes_.Expand(stack);
        return outline;
      };
      const auto code_of = [&](ContentId code) { return codes_.FindById(code); };
      TREEFALL_ASSIGN(BuiltPattern built, BuildPattern(id, project_, rules_.rules, make_outline,
                                                       code_of, library_, cache_));
      const size_t bytes = HeapBytes(built);
      if (built.is_postponed) {
        pattern = postponed_[key] = std::make_shared<const BuiltPattern>(std::move(built));
      } else {
        pattern = cache_.patterns.Insert(key, std::move(built), bytes);
      }
    }
    if (pattern->missing.empty()) return pattern;
    for (const KeyDetail detail : pattern->missing)
      details.push_back(MakeKeyDetail(report, detail));
  }
}

// Decodes the trail. Its frames stay in the report's body, without the names that their codes have.
void RecordBuilder::DecodeTrail(v1::Stack& trail, ReportRecord& record) {
  v1::Stack decoded = codes_.Expand(trail);
  absl::flat_hash_set<ContentId> seen;
  for (int i = 0; i < trail.raw().lines_size(); ++i) {
    v1::Frame& frame = *decoded.mutable_frames(i);
    if (seen.insert(frame.code()).second) record.codes.push_back(cache_.codes.Find(frame.code()));
    ClearCodeFromFrame(frame);
    // The line that the interpreter reported overrides the one from the line table.
    if (const int32_t line = trail.raw().lines(i); line >= 0 && line != frame.line()) {
      frame.set_line(line);
      frame.clear_column();
    }
  }
  trail = std::move(decoded);
}

}  // namespace treefall
