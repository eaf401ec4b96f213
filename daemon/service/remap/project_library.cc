#include "daemon/service/remap/project_library.h"

#include <set>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "analysis/graph/validate.h"
#include "analysis/remap/maps/map_urls.h"
#include "analysis/symbols/temporary_file.h"
#include "common/status_macros.h"
#include "storage/model/responses.h"

namespace treefall {
namespace {

LoadingCache::Sized SizedDocument(v1::Source source, Document::StorageState storage_state) {
  auto document = std::make_shared<const Document>(std::move(source), storage_state);
  const size_t bytes = document->text().size() + document->lines().bytes();
  return {std::move(document), bytes};
}

LoadingCache::Sized SizedMap(std::string key, absl::StatusOr<SourceMap> map) {
  const size_t bytes = map.ok() ? map->bytes() : 0;
  return {std::make_shared<const DecodedMap>(DecodedMap{std::move(key), std::move(map)}), bytes};
}

absl::Status VisitChunks(const std::string& project, const v1::UploadedFile& file,
                         SourceStore& store,
                         absl::FunctionRef<absl::Status(std::string_view)> visit) {
  for (const std::string& hash : file.chunks()) {
    TREEFALL_ASSIGN(const std::vector<v1::Source> chunks, store.GetSources(project, {hash}));
    if (chunks.empty()) return Damaged("upload");
    TREEFALL_TRY(visit(chunks.front().text()));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::optional<ElfFile>> LoadIntoTemporaryFile(const std::string& project,
                                                             const v1::UploadedFile& file,
                                                             SourceStore& store) {
  TREEFALL_ASSIGN(TemporaryFile copy, TemporaryFile::Create());
  TREEFALL_TRY(VisitChunks(project, file, store,
                           [&](std::string_view bytes) { return copy.Append(bytes); }));
  return ElfFile::OfDescriptor(copy.fd());
}

// Cached symbols call the result during later requests, so it cannot report an error to any.
FindSplitFile SplitFileFinder(const std::string& project, SourceStore& store) {
  return [project, &store](const std::string& id, const std::string&) -> std::optional<ElfFile> {
    const auto file = store.GetDebugFile(project, BuildIdForSplitUnit(id)).value_or(std::nullopt);
    if (!file) return std::nullopt;
    absl::StatusOr<ElfFile> elf = LoadDebugFile(project, *file, store);
    return elf.ok() ? std::optional(*std::move(elf)) : std::nullopt;
  };
}

}  // namespace

absl::StatusOr<ElfFile> LoadDebugFile(const std::string& project, const v1::UploadedFile& file,
                                      SourceStore& store) {
  absl::StatusOr<std::optional<ElfFile>> elf = LoadIntoTemporaryFile(project, file, store);
  if (absl::IsFailedPrecondition(elf.status())) {
    std::string image;
    TREEFALL_TRY(VisitChunks(project, file, store, [&](std::string_view bytes) {
      // A file's chunks are of one size, but for the last, so the first one gives an estimate.
      const size_t size = image.size() + bytes.size() * (image.empty() ? file.chunks_size() : 1);
      if (size > kMaxBytesToRead) return elf.status();
      image.reserve(size);
      image.append(bytes);
      return absl::OkStatus();
    }));
    elf = ElfFile::OfImage(std::move(image));
  }
  TREEFALL_TRY(elf.status());
  if (!*elf) return absl::InvalidArgumentError("it is no ELF file");
  return **std::move(elf);
}

void ProjectLibrary::AddError(const absl::Status& status) {
  const bool is_of_one_file = absl::IsDataLoss(status) || absl::IsInvalidArgument(status) ||
                              absl::IsFailedPrecondition(status);
  (is_of_one_file ? failure_ : outage_).Update(status);
}

template <typename Value>
std::shared_ptr<const Value> ProjectLibrary::Cached(std::string_view kind, std::string_view name,
                                                    absl::FunctionRef<LoadingCache::Sized()> load) {
  // Hashes are not cryptographic, so projects share no entry.
  std::string key = project_;
  return cache_.Get<Value>(key.append(" ").append(kind).append(" ").append(name), load);
}

absl::StatusOr<int64_t> ProjectLibrary::UploadsVersion(const std::string& release) {
  if (const auto known = versions_.find(release); known != versions_.end()) return known->second;
  TREEFALL_ASSIGN(const int64_t version, store_.UploadsVersion(project_, release));
  return versions_[release] = version;
}

const ReleaseFiles* ProjectLibrary::Uploads(const std::string& release) {
  const absl::StatusOr<int64_t> version = UploadsVersion(release);
  AddError(version.status());
  if (version.value_or(0) == 0) return nullptr;
  auto& pinned = uploads_[release];
  if (pinned != nullptr) return pinned.get();
  const auto load = [&]() -> LoadingCache::Sized {
    const absl::StatusOr<ReleaseUploads> uploads = store_.GetUploads(project_, release);
    AddError(uploads.status());
    if (!uploads.ok()) return {};
    std::vector<ReleaseFile> files;
    for (const v1::UploadedFile& file : uploads->files) {
      files.push_back(
          {file.path(), {file.chunks().begin(), file.chunks().end()}, file.made_from()});
    }
    const auto value = std::make_shared<const ReleaseFiles>(std::move(files));
    return {value, value->bytes()};
  };
  pinned = Cached<ReleaseFiles>("uploads", absl::StrCat(*version, " ", release), load);
  return pinned.get();
}

const Symbols* ProjectLibrary::SymbolsOf(const std::string& build_id) {
  auto known = symbols_.find(build_id);
  if (known == symbols_.end()) {
    // The failure is remembered with the result, because each pattern that uses it must be told.
    const absl::Status earlier = TakeFailure();
    std::shared_ptr<const Symbols> symbols = LoadSymbols(build_id);
    known =
        symbols_.try_emplace(build_id, std::move(symbols), std::exchange(failure_, earlier)).first;
  }
  failure_.Update(known->second.second);
  return known->second.first.get();
}

std::shared_ptr<const Symbols> ProjectLibrary::LoadSymbols(const std::string& build_id) {
  const std::optional<v1::UploadedFile> file = DebugFileOf(build_id);
  if (!file) return nullptr;
  return Cached<Symbols>(
      "symbols", absl::StrJoin(file->chunks(), ""), [&]() -> LoadingCache::Sized {
        std::optional<ElfFile> elf = LoadElf(file);
        if (!elf) return {};
        std::vector<ElfFile> files;
        files.push_back(*std::move(elf));
        const auto value = std::make_shared<const Symbols>(
            std::move(files), [&](const std::string& id) { return LoadElf(DebugFileOf(id)); },
            SplitFileFinder(project_, store_));
        return status().ok() ? LoadingCache::Sized{value, value->resident_bytes()}
                             : LoadingCache::Sized();
      });
}

std::optional<v1::UploadedFile> ProjectLibrary::DebugFileOf(const std::string& build_id) {
  const auto file = store_.GetDebugFile(project_, build_id);
  AddError(file.status());
  return file.value_or(std::nullopt);
}

std::optional<ElfFile> ProjectLibrary::LoadElf(const std::optional<v1::UploadedFile>& file) {
  if (!file) return std::nullopt;
  absl::StatusOr<ElfFile> elf = LoadDebugFile(project_, *file, store_);
  AddError(elf.status());
  return elf.ok() ? std::optional(*std::move(elf)) : std::nullopt;
}

template <typename Index>
const Index* ProjectLibrary::IndexOf(
    const std::string& kind, std::string_view hash,
    absl::FunctionRef<std::shared_ptr<const Index>(const v1::Source&)> make) {
  const std::string owned(hash);
  std::shared_ptr<const void>& pinned = indexes_[kind + owned];
  if (pinned == nullptr) {
    pinned = Cached<Index>(kind, hash, [&]() -> LoadingCache::Sized {
      const auto content = contents_.find(owned);
      const auto source =
          content != contents_.end() ? content->second->source() : ReadChunks({&owned, 1});
      if (!source) return {};
      const std::shared_ptr<const Index> value = make(*source);
      return {value, value->bytes()};
    });
  }
  return static_cast<const Index*>(pinned.get());
}

const StatementIndex* ProjectLibrary::Statements(std::string_view hash) {
  return IndexOf<StatementIndex>("statements", hash, [](const v1::Source& source) {
    return std::make_shared<const StatementIndex>(source);
  });
}

const ParsedSource* ProjectLibrary::Parsed(std::string_view hash, Syntax syntax) {
  const std::string kind = "parsed " + std::to_string(static_cast<int>(syntax));
  return IndexOf<ParsedSource>(kind, hash, [&](const v1::Source& source) {
    return std::make_shared<const ParsedSource>(WithPlainLineEnds(SourceLines(source)), syntax);
  });
}

SharedDocument ProjectLibrary::Text(std::span<const std::string> chunks) {
  SharedDocument document =
      Cached<Document>("text", absl::StrJoin(chunks, ""), [&]() -> LoadingCache::Sized {
        std::optional<v1::Source> source = ReadChunks(chunks);
        if (!source) return {};
        if (chunks.size() == 1)
          return SizedDocument(*std::move(source), Document::StorageState::kStored);
        source->set_hash(SourceHash(*source));
        const auto state = source->text().size() <= kChunkBytes ? Document::StorageState::kNew
                                                                : Document::StorageState::kTooLarge;
        return SizedDocument(*std::move(source), state);
      });
  if (document != nullptr && chunks.size() > 1) contents_.emplace(document->hash(), document);
  return document;
}

SharedMap ProjectLibrary::Map(std::span<const std::string> chunks) {
  const std::string key = absl::StrJoin(chunks, "");
  return Cached<DecodedMap>("map", key, [&]() -> LoadingCache::Sized {
    const std::optional<v1::Source> source = ReadChunks(chunks);
    return source ? SizedMap(key, SourceMap::Parse(source->text())) : LoadingCache::Sized();
  });
}

SharedMap ProjectLibrary::InlineMap(const Document& generated) {
  return Cached<DecodedMap>("inline", generated.hash(), [&] {
    const auto json = DecodeDataUrl(FindMapUrl(generated.text()).value_or(""));
    return SizedMap("in " + generated.hash(), json.ok() ? SourceMap::Parse(*json) : json.status());
  });
}

std::pair<SharedMap, std::string> ProjectLibrary::MapWithId(const std::string& debug_id) {
  const auto file = debug_id.empty() ? std::nullopt : DebugFileOf(BuildIdForMap(debug_id));
  if (!file) return {};
  SharedMap map = Map(std::vector(file->chunks().begin(), file->chunks().end()));
  // ReadChunks cannot tell that a single chunk belongs to this upload.
  if (map == nullptr && file->chunks_size() == 1) AddError(Damaged("upload"));
  return {std::move(map), file->path()};
}

SharedDocument ProjectLibrary::Content(const DecodedMap& map, size_t source) {
  const std::optional<std::string>& content = map.map->sources()[source].content;
  if (!content) return nullptr;
  SharedDocument document = Cached<Document>("content", absl::StrCat(source, " ", map.key), [&] {
    v1::Source text;
    text.set_text(*content);
    text.set_hash(SourceHash(text));
    return SizedDocument(std::move(text), content->size() <= kChunkBytes
                                              ? Document::StorageState::kNew
                                              : Document::StorageState::kTooLarge);
  });
  contents_.emplace(document->hash(), document);
  return document;
}

std::shared_ptr<const Alignment> ProjectLibrary::Align(const Document& generated,
                                                       const Document& source) {
  return Cached<Alignment>(
      "alignment", generated.hash() + source.hash(), [&]() -> LoadingCache::Sized {
        const auto value = std::make_shared<const Alignment>(generated.text(), source.text());
        return {value, value->bytes()};
      });
}

// Only an upload's chunks must exist. A frame may name a source that was too large to store.
bool ProjectLibrary::IsUploaded(const std::string& chunk) {
  for (const auto& [release, files] : uploads_) {
    const absl::StatusOr<ReleaseUploads> uploads = store_.GetUploads(project_, release);
    AddError(uploads.status());
    if (!uploads.ok()) return false;
    for (const v1::UploadedFile& file : uploads->files) {
      if (std::ranges::count(file.chunks(), chunk) > 0) return true;
    }
  }
  return false;
}

std::optional<v1::Source> ProjectLibrary::ReadChunks(std::span<const std::string> chunks) {
  if (chunks.empty()) return std::nullopt;
  if (const auto pending = pending_.find(chunks[0]);
      pending != pending_.end() && chunks.size() == 1) {
    return *pending->second;
  }
  // Small chunks of a regular text may be equal, but a text may not be far larger than its upload.
  constexpr size_t kMaxRepeatedBytes = size_t{32} << 20;
  std::set<std::string_view> seen;
  size_t repeated_bytes = 0;
  std::optional<v1::Source> joined;
  for (const std::string& hash : chunks) {
    absl::StatusOr<std::vector<v1::Source>> found = store_.GetSources(project_, {hash});
    AddError(found.status());
    if (found.ok() && found->empty() && (chunks.size() > 1 || IsUploaded(hash)))
      AddError(Damaged("upload"));
    if (!found.ok() || found->empty()) return std::nullopt;
    if (!seen.insert(hash).second) repeated_bytes += found->front().text().size();
    if (repeated_bytes > kMaxRepeatedBytes) return std::nullopt;
    if (joined) {
      joined->mutable_text()->append(found->front().text());
    } else {
      joined = std::move(found->front());
    }
    if (joined->text().size() > kMaxBytesToRead) return std::nullopt;
  }
  return joined;
}

}  // namespace treefall
