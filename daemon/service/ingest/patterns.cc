#include "daemon/service/ingest/patterns.h"

#include <set>
#include <type_traits>

#include "absl/container/flat_hash_set.h"
#include "analysis/grouping/issue_key.h"
#include "analysis/symbols/symbols.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"
#include "storage/model/packing.h"
#include "storage/model/report_filter.h"

namespace treefall {
namespace {

// Bytes to hash, from which the parts could be read back.
class Description {
 public:
  explicit Description(std::string& bytes) : bytes_(bytes) { bytes_.clear(); }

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

// What Description::AddException reads.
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

std::string NamesIn(const v1::Report& outline) {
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

IssueRecord RecordOf(Membership& membership, const v1::Report& outline) {
  IssueRecord issue{membership.issue, membership.key.SerializeAsString(),
                    std::move(membership.leaves)};
  issue.type =
      Shorten(outline.exceptions(static_cast<int>(issue.leaves.front())).type(), kListedTextBytes);
  issue.kin = {membership.secondary_key.hash,
               static_cast<int64_t>(membership.secondary_key.source_level),
               membership.secondary_key.detail};
  if (const v1::Frame* site = membership.site) {
    issue.file = Shorten(site->file(), kListedTextBytes);
    issue.function = Shorten(site->function(), kListedTextBytes);
    if (site->has_line()) issue.line = site->line();
  }
  return issue;
}

StackRecord RecordOf(v1::Stack& stack, ProjectCache& cache) {
  StackRecord record;
  for (v1::Frame& frame : *stack.mutable_frames()) {
    const v1::Remapping& remapping = frame.remapping();
    const ContentId code = (remapping.has_generated() ? remapping.generated() : frame).code();
    if (code != 0 && !frame.has_remapping()) UnnameFrame(frame);
    FrameRecord stored(frame, code != 0 ? cache.codes.Find(code) : nullptr);
    const ContentId id = stored.id;
    const size_t bytes = stored.encoded.size();
    record.Append(cache.frames.Keep(id, std::move(stored), bytes));
  }
  return record;
}

}  // namespace

ContentId PatternId(const v1::Report& report, const v1::Origin& origin, BatchCodes& codes,
                    std::string& scratch) {
  Description description(scratch);
  description.Add(kKeyVersion, LevelOf(report), report.fingerprint_size(), report.exceptions_size(),
                  report.enclosing_size());
  description.AddText(origin.release());
  description.AddText(origin.environment());
  for (const std::string& part : report.fingerprint()) description.AddText(part);
  for (const v1::Exception& exception : report.exceptions()) description.AddException(exception);
  for (const v1::Exception& group : report.enclosing()) description.AddException(group);
  for (const v1::Stack& stack : report.stacks()) description.AddStack(stack, codes);
  return IdOfContent(scratch);
}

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

absl::StatusOr<PatternRecord> MakePattern(ContentId id, const std::string& project,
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
      if (!frame.debug_id().empty()) builds.insert(BuildOfMap(frame.debug_id()));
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

  pattern.names = NamesIn(outline);
  for (Membership& membership : memberships) {
    pattern.issues.push_back(RecordOf(membership, outline));
  }
  for (v1::Stack& stack : *outline.mutable_stacks()) {
    pattern.stacks.push_back(RecordOf(stack, cache));
  }
  outline.clear_stacks();
  pattern.outline = Pack(outline.SerializeAsString());
  return pattern;
}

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

}  // namespace treefall
