#include "daemon/service/ingest/record_builder.h"

#include <set>
#include <type_traits>

#include "absl/container/flat_hash_set.h"
#include "absl/time/time.h"
#include "analysis/graph/frames.h"
#include "analysis/grouping/issue_key.h"
#include "analysis/grouping/message_shape.h"
#include "analysis/symbols/symbols.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"
#include "storage/model/report_body.h"
#include "storage/model/report_filter.h"

namespace treefall {
namespace {

// Builds the input of a pattern's hash. The encoding is unambiguous, so different patterns give
// different bytes.
class PatternHashInput {
 public:
  explicit PatternHashInput(std::string& bytes) : bytes_(bytes) { bytes_.clear(); }

  template <typename... Plain>
  void Add(const Plain&... values) {
    static_assert((std::has_unique_object_representations_v<Plain> && ...));
    (bytes_.append(reinterpret_cast<const char*>(&values), sizeof(values)), ...);
  }

  void AddText(std::string_view text) {
    Add(text.size());
    bytes_.append(text);
  }

  template <typename Number>
  void AddList(const google::protobuf::RepeatedField<Number>& list) {
    AddText({reinterpret_cast<const char*>(list.data()), list.size() * sizeof(Number)});
  }

  void AddException(const v1::Exception& exception) {
    AddText(exception.type());
    AddText(exception.module());
    Add(exception.has_stack(), exception.stack(), exception.has_cause(), exception.cause(),
        exception.has_context(), exception.context(), exception.suppress_context(),
        exception.children_omitted(), exception.crossings_size(), exception.stand_in());
    AddList(exception.children());
    for (const v1::Crossing& crossing : exception.crossings()) {
      Add(crossing.kind(), crossing.frame());
    }
  }

  void AddStack(const v1::Stack& stack, BatchCodes& codes) {
    const v1::RawFrames& raw = stack.raw();
    Add(stack.frames_size(), raw.codes_size(), raw.omitted(), raw.omitted_at());
    for (const v1::Frame& frame : stack.frames()) AddText(frame.SerializeAsString());
    for (const uint32_t number : raw.codes()) Add(codes.IdOf(number));
    AddList(raw.offsets());
    AddList(raw.lines());
    AddList(raw.repeats());
  }

 private:
  std::string& bytes_;
};

v1::Level LevelOf(const v1::Report& report) {
  const bool is_known =
      report.level() != v1::LEVEL_UNSPECIFIED && v1::Level_IsValid(report.level());
  return is_known ? report.level() : v1::LEVEL_ERROR;
}

// Copies the fields that PatternHashInput::AddException reads.
v1::Exception OutlineOf(const v1::Exception& exception) {
  v1::Exception outline;
  outline.set_type(exception.type());
  outline.set_module(exception.module());
  if (exception.has_stack()) outline.set_stack(exception.stack());
  if (exception.has_cause()) outline.set_cause(exception.cause());
  if (exception.has_context()) outline.set_context(exception.context());
  outline.set_suppress_context(exception.suppress_context());
  *outline.mutable_children() = exception.children();
  outline.set_stand_in(exception.stand_in());
  outline.set_children_omitted(exception.children_omitted());
  for (const v1::Crossing& crossing : exception.crossings()) {
    (*outline.add_crossings() = crossing).clear_name();
  }
  return outline;
}

// Returns the distinct type, file and function names, one per line, for text search.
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

IssueRecord MakeIssueRecord(Membership& membership, const v1::Report& outline) {
  IssueRecord issue{membership.issue, membership.key.SerializeAsString(),
                    std::move(membership.leaves)};
  issue.type = Shorten(outline.exceptions(static_cast<int>(issue.leaves.front())).type(),
                       kMaxListedTextBytes);
  issue.secondary_key = {membership.secondary_key.hash,
                         static_cast<int64_t>(membership.secondary_key.source_level),
                         membership.secondary_key.detail};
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

// Identifies the pattern of a valid report without decoding a frame. `scratch` saves an allocation.
ContentId PatternId(const v1::Report& report, const v1::Origin& origin, BatchCodes& codes,
                    std::string& scratch) {
  PatternHashInput input(scratch);
  input.Add(kKeyVersion, LevelOf(report), report.fingerprint_size(), report.exceptions_size(),
            report.enclosing_size());
  input.AddText(origin.release());
  input.AddText(origin.environment());
  for (const std::string& part : report.fingerprint()) input.AddText(part);
  for (const v1::Exception& exception : report.exceptions()) input.AddException(exception);
  for (const v1::Exception& group : report.enclosing()) input.AddException(group);
  for (const v1::Stack& stack : report.stacks()) input.AddStack(stack, codes);
  return IdOfContent(scratch);
}

// Copies the fields of `report` that belong to its pattern, except the stacks.
v1::Report OutlineOf(const v1::Report& report, const v1::Origin& origin) {
  v1::Report outline;
  outline.set_level(LevelOf(report));
  outline.mutable_origin()->set_release(origin.release());
  outline.mutable_origin()->set_environment(origin.environment());
  *outline.mutable_fingerprint() = report.fingerprint();
  for (const v1::Exception& exception : report.exceptions()) {
    *outline.add_exceptions() = OutlineOf(exception);
  }
  for (const v1::Exception& group : report.enclosing()) *outline.add_enclosing() = OutlineOf(group);
  return outline;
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

// Replaces a missing or future time by `now`. A future time would pin the report to the top of
// every list, so it is kept only as a detail.
int64_t ClampedTime(v1::Report& report, int64_t now) {
  constexpr int64_t kMaxSkewNanos = 1'000'000'000;
  const int64_t time = report.time_unix_nanos();
  if (time <= now + kMaxSkewNanos) return time != 0 ? time : now;
  v1::Pair& detail = *report.add_details();
  detail.set_name("sender.time");
  detail.set_value(
      absl::FormatTime("%Y-%m-%dT%H:%M:%E6SZ", absl::FromUnixNanos(time), absl::UTCTimeZone()));
  return now;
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

}  // namespace

absl::StatusOr<PatternRecord> BuildPattern(ContentId id, const std::string& project,
                                           v1::Report outline, Remapper::CodeOf code_of,
                                           ProjectLibrary& library, ProjectCache& cache) {
  PatternRecord pattern{id, outline.origin().release(), outline.origin().environment(),
                        outline.level()};
  TREEFALL_ASSIGN(pattern.uploads, library.UploadsVersion(pattern.release));
  Remapper remapper(library, library.Uploads(pattern.release));
  std::set<std::string> builds;
  for (v1::Stack& stack : *outline.mutable_stacks()) {
    Symbolize(stack, [&](const v1::Native& native) {
      builds.insert(native.build_id());
      return library.SymbolsOf(native.build_id());
    });
    for (const v1::Frame& frame : stack.frames()) {
      if (!frame.debug_id().empty()) builds.insert(BuildIdForMap(frame.debug_id()));
    }
    remapper.Remap(stack, code_of);
  }
  pattern.builds.assign(builds.begin(), builds.end());
  for (const SharedDocument& text : remapper.texts()) {
    if (text->storage_state() == Document::StorageState::kNew) {
      pattern.sources.emplace_back(text, &text->source());
    }
  }
  std::vector<Membership> memberships =
      IssuesOf(project, outline, [&](std::string_view hash) { return library.Statements(hash); });
  TREEFALL_TRY(library.status());

  pattern.names = SearchableNames(outline);
  for (Membership& membership : memberships) {
    pattern.issues.push_back(MakeIssueRecord(membership, outline));
  }
  for (v1::Stack& stack : *outline.mutable_stacks()) {
    pattern.stacks.push_back(MakeStackRecord(stack, cache));
  }
  outline.clear_stacks();
  pattern.outline = Pack(outline.SerializeAsString());
  return pattern;
}

void AddMessagesAndTags(const v1::Report& report, ReportRecord& record) {
  for (const IssueRecord& issue : record.pattern->issues) AddShapes(report, issue, record);
  record.messages.reserve(report.exceptions_size());
  for (const v1::Exception& each : report.exceptions()) record.messages.push_back(each.message());
  record.tags.reserve(report.tags_size());
  for (const v1::Pair& tag : report.tags()) record.tags.emplace_back(tag.name(), tag.value());
}

absl::StatusOr<ReportRecord> RecordBuilder::Build(v1::Report& report,
                                                  std::span<const std::string_view> locals) {
  CountWithoutInlined(report);
  ReportRecord record{
      .id = report.id(), .time_unix_nanos = ClampedTime(report, now_), .received_unix_nanos = now_};
  record.origin =
      report.has_origin() ? std::make_shared<const OriginRecord>(report.origin()) : origin_record_;
  TREEFALL_ASSIGN(record.pattern, PatternOf(report));
  AddMessagesAndTags(report, record);
  if (report.has_trail()) DecodeTrail(*report.mutable_trail(), record);

  const IssueRecord& first = record.pattern->issues.front();
  record.type = first.type;
  record.message = record.shapes.front().message;
  record.body = PackBody(report, first.leaves.front(), record, locals);
  return record;
}

absl::StatusOr<std::shared_ptr<const PatternRecord>> RecordBuilder::PatternOf(
    const v1::Report& report) {
  const v1::Origin& origin = report.has_origin() ? report.origin() : origin_;
  const ContentId id = PatternId(report, origin, codes_, scratch_);
  TREEFALL_ASSIGN(const int64_t uploads, library_.UploadsVersion(origin.release()));
  const uint64_t key = id + uploads;
  if (auto known = cache_.patterns.Find(key)) return known;

  v1::Report outline = OutlineOf(report, origin);
  for (const v1::Stack& stack : report.stacks()) *outline.add_stacks() = codes_.Expand(stack);
  const auto code_of = [&](ContentId code) { return codes_.FindById(code); };
  TREEFALL_ASSIGN(PatternRecord pattern,
                  BuildPattern(id, project_, std::move(outline), code_of, library_, cache_));
  const size_t bytes = HeapBytes(pattern);
  return cache_.patterns.Insert(key, std::move(pattern), bytes);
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
