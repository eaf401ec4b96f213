#include "daemon/service/ingest/upload.h"

#include <re2/re2.h>

#include <map>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "analysis/graph/validate.h"
#include "analysis/intake/sentry/event.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/service/ingest/regrouper.h"
#include "daemon/service/remap/project_library.h"

namespace treefall {
namespace {

constexpr size_t kMaxUploadPathBytes = 4096;
constexpr int kMaxUploadWarnings = 50;
// Each unit of a .dwp file gets a record with the file's list of chunks.
constexpr size_t kMaxSplitUnitRowBytes = size_t{256} << 20;

// Enough for a file of 2 GiB behind a proxy that takes requests of 64 KiB.
constexpr uint64_t kMinChunkLimit = 1 << 16;

absl::Status CheckUploadedFile(const v1::UploadedFile& file, uint64_t max_bytes) {
  const uint64_t max_chunks = std::max(max_bytes / kChunkBytes, kMinChunkLimit);
  const auto invalid = [&](const auto&... cause) {
    return absl::InvalidArgumentError(absl::StrCat("the file ", Quote(file.path()), cause...));
  };
  if (file.path().empty() ||
      std::max(file.path().size(), file.made_from().size()) > kMaxUploadPathBytes) {
    return invalid(" needs paths of 1 to ", kMaxUploadPathBytes, " bytes");
  }
  if (file.chunks().empty() || std::cmp_greater(file.chunks_size(), max_chunks)) {
    return invalid(" has ", file.chunks_size(), " chunks, and must have 1 to ", max_chunks);
  }
  for (const std::string& hash : file.chunks()) {
    if (hash.size() != kSourceHashBytes) return invalid(" has a chunk's hash that is not 16 bytes");
  }
  return absl::OkStatus();
}

absl::Status CheckUploadRequest(const v1::UploadRequest& request, uint64_t max_file_bytes) {
  if (!request.files().empty() && request.release().empty()) {
    return absl::InvalidArgumentError("files need a release: the one that their reports name");
  }
  for (const auto* files : {&request.files(), &request.debug_files()}) {
    for (const v1::UploadedFile& file : *files)
      TREEFALL_TRY(CheckUploadedFile(file, max_file_bytes));
  }
  for (const v1::Source& chunk : request.chunks()) {
    const absl::Status status = chunk.text().size() > kChunkBytes || !chunk.line_ends().empty()
                                    ? absl::InvalidArgumentError("it has line ends, or over 4 MiB")
                                    : ValidateSource(chunk, {.max_source_bytes = kChunkBytes});
    if (!status.ok())
      return absl::InvalidArgumentError(absl::StrCat("a chunk: ", status.message()));
  }
  return absl::OkStatus();
}

std::vector<std::string> ChunksOf(const v1::UploadRequest& request) {
  absl::flat_hash_set<std::string> seen;
  std::vector<std::string> hashes;
  for (const auto* files : {&request.files(), &request.debug_files()}) {
    for (const v1::UploadedFile& file : *files) {
      for (const std::string& hash : file.chunks()) {
        if (seen.insert(hash).second) hashes.push_back(hash);
      }
    }
  }
  return hashes;
}

// Reads the file's chunks only if their number leaves the answer open.
absl::StatusOr<bool> IsLargerThan(uint64_t max_bytes, const std::string& project,
                                  const v1::UploadedFile& file, SourceStore& store) {
  uint64_t bytes = 0;
  for (int read = 0; bytes <= max_bytes; ++read) {
    if (bytes + (file.chunks_size() - read) * kChunkBytes <= max_bytes) return false;
    TREEFALL_ASSIGN(const auto chunks, store.GetSources(project, {file.chunks(read)}));
    for (const v1::Source& chunk : chunks) bytes += chunk.text().size();
  }
  return true;
}

absl::Status CheckFileSizes(const std::string& project, const v1::UploadRequest& request,
                            uint64_t max_bytes, SourceStore& store) {
  for (const auto* files : {&request.files(), &request.debug_files()}) {
    for (const v1::UploadedFile& file : *files) {
      TREEFALL_ASSIGN(const bool is_over, IsLargerThan(max_bytes, project, file, store));
      if (!is_over) continue;
      return absl::InvalidArgumentError(absl::StrCat(
          "the file ", Quote(file.path()), " is over the max-upload-bytes of ", max_bytes));
    }
  }
  return absl::OkStatus();
}

// Returns "" if there is nothing to warn about.
absl::StatusOr<std::string> WarningFor(const std::string& project, const v1::UploadedFile& file,
                                       SourceStore& store, ProjectLibrary& library) {
  TREEFALL_ASSIGN(const bool is_over, IsLargerThan(kMaxBytesToRead, project, file, store));
  if (is_over) {
    return absl::StrCat(Quote(file.path()), " is over ", kMaxBytesToRead >> 20,
                        " MiB, and will not be read to remap a frame");
  }
  const std::vector<std::string> chunks(file.chunks().begin(), file.chunks().end());
  const SharedMap map = file.path().ends_with(".map") ? library.Map(chunks) : nullptr;
  if (map == nullptr || map->map.ok()) return "";
  return absl::StrCat(Quote(file.path()),
                      " is no valid source map: ", absl::CHexEscape(map->map.status().message()));
}

// Returns a source map's debug id, from its own field or else from a comment in its generated file.
std::optional<std::string> DebugIdOf(
    const v1::UploadedFile& map,
    const absl::flat_hash_map<std::string, const v1::UploadedFile*>& by_path,
    ProjectLibrary& library) {
  static const RE2 field(R"re([{,]\s*"debug(?:Id|_id)"\s*:\s*"([^"]*)")re", RE2::Latin1);
  static const RE2 comment(R"((?m)^//# debugId=(\S+))", RE2::Latin1);
  const auto find = [&](const v1::UploadedFile& file, const RE2& pattern) {
    const SharedDocument text =
        library.Text(std::vector(file.chunks().begin(), file.chunks().end()));
    std::string id;
    if (text != nullptr) RE2::PartialMatch(text->text(), pattern, &id);
    return intake::ParseUuid(id);
  };
  const auto generated = by_path.find(map.path().substr(0, map.path().rfind('.')));
  const std::optional<std::string> in_map = find(map, field);
  return in_map || generated == by_path.end() ? in_map : find(*generated->second, comment);
}

// Stores the debug files, and the maps that have debug ids. Returns the releases that have reports
// from those builds.
absl::StatusOr<std::vector<std::string>> AddDebugFiles(const std::string& project,
                                                       const v1::UploadRequest& request,
                                                       IngestStore& store,
                                                       ProjectLibrary& library) {
  std::map<std::string, DebugFile> best;
  absl::flat_hash_map<std::string, const v1::UploadedFile*> by_path;
  for (const v1::UploadedFile& file : request.files()) by_path[file.path()] = &file;
  for (const v1::UploadedFile& file : request.files()) {
    const auto id =
        file.path().ends_with(".map") ? DebugIdOf(file, by_path, library) : std::nullopt;
    if (id) best[BuildIdForMap(*id)] = {BuildIdForMap(*id), false, file};
  }
  for (const v1::UploadedFile& file : request.debug_files()) {
    const absl::StatusOr<ElfFile> elf = LoadDebugFile(project, file, store);
    if (!elf.ok() && !absl::IsInvalidArgument(elf.status())) return elf.status();
    const std::string id = elf.ok() ? elf->BuildId() : "";
    const auto units = elf.ok() ? SplitUnitIds(*elf) : std::vector<std::string>();
    if (id.empty() && units.empty()) {
      return absl::InvalidArgumentError(absl::StrCat(
          "the file ", Quote(file.path()), " is no ELF file with a build id or with split DWARF"));
    }
    if (units.size() * file.ByteSizeLong() > kMaxSplitUnitRowBytes) {
      return absl::InvalidArgumentError(absl::StrCat(
          "the file ", Quote(file.path()), " has too many units; upload its .dwo files instead"));
    }
    const auto add = [&](const std::string& key) {
      if (!best[key].has_dwarf) best[key] = {key, elf->HasDwarf(), file};
    };
    for (const std::string& unit : units) add(BuildIdForSplitUnit(unit));
    if (id.empty()) continue;
    if (elf->HasCode()) add(BuildIdForBinary(id));
    // A stripped binary has a few exported symbols, which must not replace a full table.
    TREEFALL_ASSIGN(const auto earlier, store.GetDebugFile(project, id));
    if (elf->HasSymbols() || (!earlier && !best.contains(id))) add(id);
  }
  TREEFALL_TRY(library.status());
  std::vector<DebugFile> files;
  files.reserve(best.size());
  for (auto& [id, file] : best) files.push_back(std::move(file));
  return files.empty() ? std::vector<std::string>() : store.AddDebugFiles(project, files);
}

}  // namespace

absl::StatusOr<v1::UploadResponse> StoreUpload(const std::string& project,
                                               const v1::GroupingRules& rules,
                                               const v1::UploadRequest& request,
                                               uint64_t max_file_bytes, IngestStore& store,
                                               AnalysisCache& analysis_cache,
                                               LoadingCache& text_cache) {
  max_file_bytes = (max_file_bytes + kChunkBytes - 1) / kChunkBytes * kChunkBytes;
  TREEFALL_TRY(CheckUploadRequest(request, max_file_bytes));
  WriteBatch write{project};
  for (const v1::Source& chunk : request.chunks()) write.sources.push_back(&chunk);
  if (!write.sources.empty()) TREEFALL_TRY(store.Add(write).status());

  v1::UploadResponse response;
  TREEFALL_ASSIGN(const auto missing, store.MissingSources(project, ChunksOf(request)));
  for (const std::string& hash : missing) response.add_missing_chunks(hash);
  if (!missing.empty()) return response;
  TREEFALL_TRY(CheckFileSizes(project, request, max_file_bytes, store));

  ProjectLibrary library(project, store, text_cache);
  TREEFALL_ASSIGN(std::vector<std::string> releases,
                  AddDebugFiles(project, request, store, library));
  if (!request.files().empty()) {
    TREEFALL_TRY(store.AddUploads(project, request));
    releases.push_back(request.release());
  }
  for (const v1::UploadedFile& file : request.files()) {
    if (response.warnings_size() == kMaxUploadWarnings) break;
    TREEFALL_ASSIGN(std::string warning, WarningFor(project, file, store, library));
    if (!warning.empty()) response.add_warnings(std::move(warning));
  }
  const Regrouper regrouper(project, store, analysis_cache, text_cache);
  for (const std::string& release : releases) {
    TREEFALL_ASSIGN(const uint64_t reprocessed, regrouper.ReprocessRelease(rules, release));
    response.set_mended_reports(response.mended_reports() + reprocessed);
  }
  return response;
}

}  // namespace treefall
