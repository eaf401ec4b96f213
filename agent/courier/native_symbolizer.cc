#include "agent/courier/native_symbolizer.h"

#include <algorithm>
#include <set>

#include "agent/core/settings.h"
#include "analysis/graph/frames.h"
#include "analysis/symbols/host_symbols.h"
#include "analysis/symbols/symbols.h"

namespace treefall::courier {

void NativeSymbolizer::AddSymbols(v1::Report& report) {
  const auto is_bare = [](const v1::Stack& stack) {
    return std::ranges::any_of(stack.frames(), [](const v1::Frame& frame) {
      return frame.has_native() && frame.module().empty() && !frame.native().binary().empty();
    });
  };
  if (std::ranges::none_of(report.stacks(), is_bare)) return;
  std::set<std::string> with_source;
  for (v1::Module& module : *report.mutable_modules()) {
    if (module.with_source()) with_source.insert(module.path());
    module.clear_with_source();
  }
  const int64_t time = report.time_unix_nanos();
  for (v1::Stack& stack : *report.mutable_stacks()) {
    Symbolize(stack, [&](const v1::Native& native) { return BuildOf(native, time).symbols.get(); });
    for (v1::Frame& frame : *stack.mutable_frames()) {
      if (!frame.in_app() || !with_source.contains(frame.native().binary())) continue;
      Build& build = BuildOf(frame.native(), time);
      build.sources.AttachSource(frame, build.built_nanos);
    }
  }
  CountWithInlined(report);
}

NativeSymbolizer::Build& NativeSymbolizer::BuildOf(const v1::Native& native,
                                                   int64_t reported_nanos) {
  const std::string& path = native.binary();
  inspect::HostSources sources("", agent::Settings().max_source_bytes, rules_);
  // Without a build id, only the file's age tells whether it is still the one that ran.
  const int64_t undated = native.build_id().empty() ? sources.BuildTimeNanos(path) : 0;
  const std::string version = undated > reported_nanos ? "" : std::to_string(undated);
  const std::pair key(path, native.build_id() + version);
  if (const auto known = builds_.find(key); known != builds_.end()) return known->second;

  absl::StatusOr<ElfFile> file = ElfFile::Open(path);
  std::optional<ElfFile> binary;
  if (file.ok() && !version.empty() && file->BuildId() == native.build_id())
    binary = *std::move(file);
  const int64_t built = binary ? sources.BuildTimeNanos(path) : 0;
  Build build{SymbolsOnHost("", path, native.build_id(), std::move(binary)), std::move(sources),
              built};
  return builds_.emplace(key, std::move(build)).first->second;
}

std::string_view NativeSymbolizer::Source(const std::string& hash) const {
  for (const auto& [key, build] : builds_) {
    for (agent::Source* source : build.sources.all()) {
      if (source->hash() == hash) return source->definition().payload;
    }
  }
  return {};
}

void NativeSymbolizer::Trim() {
  constexpr size_t kMaxBuilds = 64;
  if (builds_.size() > kMaxBuilds) builds_.clear();
}

}  // namespace treefall::courier
