#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "analysis/grouping/statements.h"
#include "analysis/remap/library.h"
#include "analysis/remap/release_files.h"
#include "analysis/symbols/elf_file.h"
#include "analysis/symbols/symbols.h"
#include "daemon/service/remap/loading_cache.h"
#include "storage/ingest_store.h"
#include "treefall/v1/upload.pb.h"

namespace treefall {

// Puts an uploaded file together again, in a temporary file with no name, so that only what is read
// of it takes memory. InvalidArgument if it is no ELF file.
absl::StatusOr<ElfFile> LoadDebugFile(const std::string& project, const v1::UploadedFile& file,
                                      SourceStore& store);

inline constexpr size_t kChunkBytes = size_t{4} << 20;
// A larger file is kept, but not read to remap a frame.
inline constexpr size_t kMostChunksToRead = 64;

// A map with a debug id is kept as a debug file, under this in place of a build id.
inline std::string BuildOfMap(const std::string& debug_id) { return "map " + debug_id; }

// One project's texts and uploads, for one call of the daemon. The arguments must outlive it.
class ProjectLibrary final : public SourceLibrary {
 public:
  ProjectLibrary(const std::string& project, SourceStore& store, OnceCache& cache)
      : project_(project), store_(store), cache_(cache) {}

  // A text that is about to be stored. It must outlive this.
  void Offer(const v1::Source& source) { offered_.emplace(source.hash(), &source); }

  // After a failure to read the store, which made some answer null, nothing may be stored.
  const absl::Status& status() const { return status_; }

  // It stays the same for the life of this.
  absl::StatusOr<int64_t> UploadsVersion(const std::string& release);
  // Of that version or a later one. Null where there are none.
  const ReleaseFiles* Uploads(const std::string& release);

  // From the debug file that was uploaded for a build. Null where there is none.
  const Symbols* SymbolsOf(const std::string& build_id);

  // Of a text that is stored, was offered, or came from Content.
  const StatementIndex* Statements(std::string_view hash);

  SharedDocument Text(std::span<const std::string> chunks) override;
  SharedMap Map(std::span<const std::string> chunks) override;
  SharedMap InlineMap(const Document& generated) override;
  std::pair<SharedMap, std::string> MapWithId(const std::string& debug_id) override;
  SharedDocument Content(const DecodedMap& map, size_t source) override;
  std::shared_ptr<const Alignment> Align(const Document& generated,
                                         const Document& source) override;

  const absl::flat_hash_map<std::string, int64_t>& versions() const { return versions_; }

 private:
  template <typename Value>
  std::shared_ptr<const Value> Cached(std::string_view kind, std::string_view name,
                                      absl::FunctionRef<OnceCache::Made()> make);
  std::optional<v1::UploadedFile> DebugFileOf(const std::string& build_id);
  std::optional<ElfFile> Load(const std::optional<v1::UploadedFile>& file);
  std::optional<v1::Source> Read(std::span<const std::string> chunks);

  const std::string& project_;
  SourceStore& store_;
  OnceCache& cache_;
  absl::Status status_;
  absl::flat_hash_map<std::string, const v1::Source*> offered_;
  absl::flat_hash_map<std::string, int64_t> versions_;
  absl::flat_hash_map<std::string, SharedDocument> contents_;
  // What plain pointers were given out to.
  absl::flat_hash_map<std::string, std::shared_ptr<const Symbols>> symbols_;
  absl::flat_hash_map<std::string, std::shared_ptr<const ReleaseFiles>> uploads_;
  absl::flat_hash_map<std::string, std::shared_ptr<const StatementIndex>> statements_;
};

}  // namespace treefall
