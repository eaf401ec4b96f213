#include "ui-cli/download/remote_files.h"

#include <future>
#include <mutex>
#include <utility>

#include "absl/strings/str_cat.h"
#include "analysis/symbols/temporary_file.h"
#include "treefall/v1/download.pb.h"
#include "ui-cli/client/client.h"
#include "ui-cli/download/debuginfod.h"

namespace treefall::cli {
namespace {

absl::StatusOr<ElfFile> DownloadUpload(const Client& client, const std::string& project,
                                       FileKind kind, const std::string& id) {
  // A daemon that is down must not hold up a command that does not need it.
  constexpr std::chrono::seconds kListTimeout(5);
  v1::GetDebugFileRequest request;
  request.set_project(project);
  if (kind == FileKind::kBinary) request.set_binary(id);
  if (kind == FileKind::kDebug) request.set_debug(id);
  if (kind == FileKind::kSplitUnit) request.set_split_unit(id);
  TREEFALL_ASSIGN(const auto listed, client.Call<v1::GetDebugFileResponse>(request, kListTimeout));
  TREEFALL_ASSIGN(TemporaryFile copy, TemporaryFile::Create());
  for (const std::string& hash : listed.chunks()) {
    request.set_chunk(hash);
    TREEFALL_ASSIGN(const auto chunk, client.Call<v1::GetDebugFileResponse>(request));
    TREEFALL_TRY(copy.Append(chunk.content()));
  }
  std::optional<ElfFile> file = ElfFile::OfDescriptor(copy.fd());
  if (!file) return absl::DataLossError("the daemon sent no ELF file");
  return *std::move(file);
}

class RemoteFiles {
 public:
  // Without `settings`, the daemon is not asked.
  RemoteFiles(const Settings* settings, Console& console)
      : settings_(settings), console_(console) {}

  std::optional<ElfFile> Fetch(FileKind kind, const std::string& id) {
    const std::lock_guard lock(mutex_);
    std::optional<ElfFile> upload = FromDaemon(kind, id);
    if (upload && (kind != FileKind::kDebug || upload->HasDwarf())) return upload;
    std::optional<ElfFile> served = FromDebuginfod(kind, id);
    return served ? std::move(served) : std::move(upload);
  }

 private:
  std::optional<ElfFile> FromDaemon(FileKind kind, const std::string& id) {
    if (settings_ == nullptr || has_daemon_failed_) return std::nullopt;
    if (!client_.ok()) client_ = Client::Create(*settings_);
    absl::StatusOr<ElfFile> file =
        client_.ok() ? DownloadUpload(*client_, settings_->Project(), kind, id) : client_.status();
    if (file.ok()) return *std::move(file);
    has_daemon_failed_ = !absl::IsNotFound(file.status());
    // `core` needs no daemon, so its absence is worth a warning only after --server.
    if (has_daemon_failed_ && (settings_->server || !IsOutOfReach(file.status())))
      console_.PrintMessage(absl::StrCat("uploads are not used: ", file.status().message()));
    return std::nullopt;
  }

  std::optional<ElfFile> FromDebuginfod(FileKind kind, const std::string& id) {
    constexpr std::chrono::seconds kQuietTime(3);
    for (auto url = urls_.begin(); kind != FileKind::kSplitUnit && url != urls_.end();) {
      auto download = std::async(std::launch::async, DownloadFromDebuginfod, *url, kind, id);
      if (download.wait_for(kQuietTime) == std::future_status::timeout &&
          !std::exchange(has_explained_wait_, true))
        console_.PrintMessage(
            absl::StrCat("downloading from ", *url, "; unset DEBUGINFOD_URLS to skip this"));
      absl::StatusOr<ElfFile> file = download.get();
      if (file.ok()) return *std::move(file);
      if (absl::IsNotFound(file.status())) {
        ++url;
        continue;
      }
      console_.PrintMessage(
          absl::StrCat("the debuginfod at ", *url, " is not used: ", file.status().message()));
      url = urls_.erase(url);
    }
    return std::nullopt;
  }

  const Settings* const settings_;
  Console& console_;
  std::mutex mutex_;
  absl::StatusOr<Client> client_;
  bool has_daemon_failed_ = false;
  bool has_explained_wait_ = false;
  std::vector<std::string> urls_ = DebuginfodUrls();
};

}  // namespace

FetchFile RemoteFileFetcher(const Settings& settings, Console& console) {
  return std::bind_front(&RemoteFiles::Fetch, std::make_shared<RemoteFiles>(&settings, console));
}

FetchFile DebuginfodFetcher(Console& console) {
  return std::bind_front(&RemoteFiles::Fetch, std::make_shared<RemoteFiles>(nullptr, console));
}

}  // namespace treefall::cli
