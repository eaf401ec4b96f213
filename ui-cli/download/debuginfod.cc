#include "ui-cli/download/debuginfod.h"

#include <unistd.h>

#include <chrono>
#include <filesystem>
#include <memory>

#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "agent/channel/http_module.h"
#include "analysis/symbols/temporary_file.h"
#include "common/status_macros.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {
namespace {

// Returns "" if the user has no home.
std::string DebuginfodCacheFolder() {
  for (const auto& [variable, below] : {std::pair("DEBUGINFOD_CACHE_PATH", ""),
                                        {"XDG_CACHE_HOME", "/debuginfod_client"},
                                        {"HOME", "/.cache/debuginfod_client"}}) {
    if (const std::string folder = Variable(variable); !folder.empty()) return folder + below;
  }
  return "";
}

// The file appears whole or not at all. Without a cache, the next command only downloads it again.
void AddToDebuginfodCache(const TemporaryFile& file, const std::filesystem::path& path) {
  const std::string partial = absl::StrCat(path.native(), ".", getpid());
  std::error_code error;
  std::filesystem::create_directories(path.parent_path(), error);
  if (std::filesystem::copy_file(absl::StrCat("/proc/self/fd/", file.fd()), partial, error))
    std::filesystem::rename(partial, path, error);
  std::filesystem::remove(partial, error);
}

// Follows redirects. Gives up on a server that sends nothing for DEBUGINFOD_TIMEOUT seconds.
absl::Status DownloadUrl(const std::string& url, TemporaryFile& file, int redirects_left) {
  using Clock = std::chrono::steady_clock;
  int timeout = 0;
  if (!absl::SimpleAtoi(Variable("DEBUGINFOD_TIMEOUT"), &timeout)) timeout = 90;
  HttpTransfer transfer{.url = url};
  TREEFALL_ASSIGN(const std::unique_ptr<HttpClient> client, NewHttpClient(""));
  client->Start(transfer);
  for (Clock::time_point last = Clock::now(); !transfer.is_done; transfer.body.clear()) {
    client->Poll(std::chrono::milliseconds(100));
    if (!transfer.body.empty() || transfer.is_done) last = Clock::now();
    if (timeout > 0 && Clock::now() - last > std::chrono::seconds(timeout))
      return absl::DeadlineExceededError(absl::StrCat("it sent nothing for ", timeout, " seconds"));
    if (transfer.status == 200) TREEFALL_TRY(file.Append(transfer.body));
  }
  if (transfer.failure != HttpTransfer::Failure::kNone)
    return absl::UnavailableError(transfer.error);
  std::string next = transfer.headers["location"];
  if (next.starts_with('/')) next.insert(0, url, 0, url.find('/', url.find("://") + 3));
  if (transfer.status / 100 == 3 && redirects_left > 0 &&
      (next.starts_with("http://") || next.starts_with("https://"))) {
    return DownloadUrl(next, file, redirects_left - 1);
  }
  if (transfer.status == 200) return absl::OkStatus();
  return absl::Status(
      transfer.status == 404 ? absl::StatusCode::kNotFound : absl::StatusCode::kUnavailable,
      absl::StrCat("it answered with HTTP status ", transfer.status));
}

}  // namespace

std::vector<std::string> DebuginfodUrls() {
  // Words such as "ima:enforcing" are options of elfutils.
  return absl::StrSplit(
      Variable("DEBUGINFOD_URLS"), absl::ByAnyChar(" \t\n"),
      [](absl::string_view word) { return !word.empty() && !absl::StartsWith(word, "ima:"); });
}

absl::StatusOr<ElfFile> DownloadFromDebuginfod(const std::string& server, FileKind kind,
                                               const std::string& build_id) {
  constexpr int kMaxRedirects = 5;
  const std::string name = absl::StrCat("/", absl::BytesToHexString(build_id),
                                        kind == FileKind::kBinary ? "/executable" : "/debuginfo");
  const std::string url =
      absl::StrCat(absl::StripSuffix(absl::StripSuffix(server, "/"), "/buildid"), "/buildid", name);
  const std::string cache = DebuginfodCacheFolder();
  const bool is_local = url.starts_with("file://");
  absl::StatusOr<ElfFile> local = ElfFile::Open(is_local ? url.substr(7) : cache + name);
  if (local.ok() && local->IsBuild(build_id)) return local;
  if (is_local) return absl::NotFoundError(url);

  TREEFALL_ASSIGN(TemporaryFile copy, TemporaryFile::Create());
  TREEFALL_TRY(DownloadUrl(url, copy, kMaxRedirects));
  std::optional<ElfFile> file = ElfFile::OfDescriptor(copy.fd());
  if (!file || !file->IsBuild(build_id))
    return absl::DataLossError("it sent a file that is not the build that was asked for");
  if (!cache.empty()) AddToDebuginfodCache(copy, cache + name);
  return *std::move(file);
}

}  // namespace treefall::cli
