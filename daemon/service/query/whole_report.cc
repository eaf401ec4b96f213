#include "daemon/service/query/whole_report.h"

#include "absl/container/flat_hash_set.h"
#include "analysis/graph/frames.h"
#include "analysis/remap/remapper.h"
#include "common/status_macros.h"
#include "daemon/service/remap/project_library.h"

namespace treefall {
namespace {

void KeepLineAlone(v1::Frame& frame) {
  frame.clear_column();
  frame.clear_end_column();
  if (frame.has_line()) frame.set_end_line(frame.line());
}

// A trail is new in each report and in no key, so it is remapped only when it is read.
absl::Status FinishTrail(v1::Report& report, SourceStore& store, OnceCache& texts) {
  std::vector<ContentId> ids;
  for (const v1::Frame& frame : report.trail().frames()) ids.push_back(frame.code());
  TREEFALL_ASSIGN(const auto codes, store.GetCodes(report.project(), ids));
  const auto code_of = [&](ContentId id) {
    const auto found = codes.find(id);
    return found != codes.end() ? &found->second : nullptr;
  };
  v1::Stack& trail = *report.mutable_trail();
  for (v1::Frame& frame : *trail.mutable_frames()) {
    if (const v1::Code* code = code_of(frame.code())) NameFrame(*code, frame);
  }
  ProjectLibrary library(report.project(), store, texts);
  Remapper remapper(library, library.Uploads(report.origin().release()));
  remapper.Remap(trail, code_of);
  for (v1::Frame& frame : *trail.mutable_frames()) {
    KeepLineAlone(frame);
    if (frame.remapping().has_generated()) {
      KeepLineAlone(*frame.mutable_remapping()->mutable_generated());
    }
  }
  for (const SharedDocument& text : remapper.texts()) *report.add_sources() = text->source();
  return library.status();
}

// Those that its frames name and it lacks.
std::vector<std::string> HashesIn(const v1::Report& report) {
  absl::flat_hash_set<std::string> seen = {""};
  for (const v1::Source& source : report.sources()) seen.insert(source.hash());
  std::vector<std::string> hashes;
  const auto add = [&](const v1::Stack& stack) {
    for (const v1::Frame& frame : stack.frames()) {
      for (const v1::Frame* each : {&frame, &frame.remapping().generated()}) {
        if (seen.insert(each->source()).second) hashes.push_back(each->source());
      }
    }
  };
  std::ranges::for_each(report.stacks(), add);
  add(report.trail());
  return hashes;
}

}  // namespace

absl::StatusOr<v1::Report> WholeReport(const IdMatch& match, QueryStore& store,
                                       SourceStore& source_store, OnceCache& texts) {
  TREEFALL_ASSIGN(v1::Report report, store.GetReport(match));
  CountWithInlined(report);
  if (!report.trail().frames().empty()) TREEFALL_TRY(FinishTrail(report, source_store, texts));
  TREEFALL_ASSIGN(std::vector<v1::Source> sources,
                  source_store.GetSources(match.project, HashesIn(report)));
  for (v1::Source& source : sources) *report.add_sources() = std::move(source);
  return report;
}

}  // namespace treefall
