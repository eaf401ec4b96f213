// Gives the remapper and the symbolizer a project's stored sources, source maps and debug files.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "analysis/grouping/key_sources.h"
#include "analysis/remap/library.h"
#include "analysis/remap/release_files.h"
#include "analysis/symbols/elf_file.h"
#include "analysis/symbols/symbols.h"
#include "daemon/service/remap/loading_cache.h"
#include "storage/ingest_store.h"
#include "treefall/v1/upload.pb.h"

namespace treefall {

// Reassembles an uploaded file in an unnamed temporary file, so that only the parts that are read
// take memory. If that cannot be written, a file of up to kMaxBytesToRead is kept in memory, and a
// larger one fails with FailedPrecondition. Fails with InvalidArgument if it is not an ELF file.
absl::StatusOr<ElfFile> LoadDebugFile(const std::string& project, const v1::UploadedFile& file,
                                      SourceStore& store);

inline constexpr size_t kChunkBytes = size_t{4} << 20;
// A larger file is stored, but is not read to remap a frame.
inline constexpr size_t kMaxBytesToRead = size_t{256} << 20;

// A source map with a debug id is stored as a debug file, under this build id.
inline std::string BuildIdForMap(const std::string& debug_id) { return "map " + debug_id; }
// So is a file that has a build's code, which its debug file may lack, and a file of split DWARF,
// once for each of its units.
inline std::string BuildIdForBinary(const std::string& build_id) { return "binary " + build_id; }
inline std::string BuildIdForSplitUnit(const std::string& unit_id) { return "unit " + unit_id; }

// One project's sources and uploads, for one request. The arguments must outlive this object, and
// `store` must last as long as `cache` is used.
class ProjectLibrary final : public SourceLibrary, public KeySources {
 public:
  ProjectLibrary(const std::string& project, SourceStore& store, LoadingCache& cache)
      : project_(project), store_(store), cache_(cache) {}

  // Makes a source readable before it is stored. `source` must outlive this object.
  void AddPending(const v1::Source& source) { pending_.emplace(source.hash(), &source); }

  // Not OK if some method has wrongly returned null, so that the caller's results are incomplete.
  const absl::Status& status() const { return outage_.ok() ? failure_ : outage_; }
  // Returns and clears an error that concerns only some files, such as a damaged upload. An outage
  // of the store is not such an error, and stays in status().
  absl::Status TakeFailure() { return std::exchange(failure_, {}); }

  // Returns the version of a release's uploads, which is read once in this object's lifetime.
  absl::StatusOr<int64_t> UploadsVersion(const std::string& release);
  // Returns a release's uploads, as of that version or a later one. Null if there are none.
  const ReleaseFiles* Uploads(const std::string& release);

  // Returns the symbols of the debug file that was uploaded for a build. Null if there is none.
  const Symbols* SymbolsOf(const std::string& build_id);

  // These read a source that is stored, was passed to AddPending, or was returned by Content.
  const StatementIndex* Statements(std::string_view hash) override;
  const ParsedSource* Parsed(std::string_view hash, Syntax syntax) override;

  SharedDocument Text(std::span<const std::string> chunks) override;
  SharedMap Map(std::span<const std::string> chunks) override;
  SharedMap InlineMap(const Document& generated) override;
  std::pair<SharedMap, std::string> MapWithId(const std::string& debug_id) override;
  SharedDocument Content(const DecodedMap& map, size_t source) override;
  std::shared_ptr<const Alignment> Align(const Document& generated,
                                         const Document& source) override;

  // The results of UploadsVersion so far, by release.
  const absl::flat_hash_map<std::string, int64_t>& versions() const { return versions_; }

 private:
  template <typename Value>
  std::shared_ptr<const Value> Cached(std::string_view kind, std::string_view name,
                                      absl::FunctionRef<LoadingCache::Sized()> load);
  template <typename Index>
  const Index* IndexOf(const std::string& kind, std::string_view hash,
                       absl::FunctionRef<std::shared_ptr<const Index>(const v1::Source&)> make);
  void AddError(const absl::Status& status);
  bool IsUploaded(const std::string& chunk);
  std::shared_ptr<const Symbols> LoadSymbols(const std::string& build_id);
  std::optional<v1::UploadedFile> DebugFileOf(const std::string& build_id);
  std::optional<ElfFile> LoadElf(const std::optional<v1::UploadedFile>& file);
  std::optional<v1::Source> ReadChunks(std::span<const std::string> chunks);

  const std::string& project_;
  SourceStore& store_;
  LoadingCache& cache_;
  absl::Status outage_, failure_;
  absl::flat_hash_map<std::string, const v1::Source*> pending_;
  absl::flat_hash_map<std::string, int64_t> versions_;
  absl::flat_hash_map<std::string, SharedDocument> contents_;
  // These keep alive the objects that were returned as raw pointers.
  absl::flat_hash_map<std::string, std::pair<std::shared_ptr<const Symbols>, absl::Status>>
      symbols_;
  absl::flat_hash_map<std::string, std::shared_ptr<const ReleaseFiles>> uploads_;
  absl::flat_hash_map<std::string, std::shared_ptr<const void>> indexes_;
};

}  // namespace treefall
