#include "ui-cli/upload/transfer.h"

#include <algorithm>
#include <filesystem>
#include <set>
#include <span>
#include <utility>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall::cli {
namespace {

// Leaves space under 16 MiB for the fields around the chunks or the files.
constexpr size_t kMaxRequestBytes = size_t{15} << 20;
constexpr size_t kFieldBytes = 48;  // More than a hash and its framing take.
constexpr size_t kMaxFilesPerRequest = 20'000;
// The daemon may drop chunks that no file refers to yet, so they are resent a limited number of
// times.
constexpr int kMaxRounds = 5;

using Hashes = std::set<std::string>;

uint64_t BytesOf(const Hashes& wanted, std::span<const HashedFile> files) {
  Hashes left = wanted;
  uint64_t bytes = 0;
  for (const HashedFile& file : files) {
    for (size_t i = 0; i < file.chunks.size(); ++i) {
      bytes += left.erase(file.chunks[i]) *
               std::min<uint64_t>(kChunkBytes, file.bytes - i * kChunkBytes);
    }
  }
  return bytes;
}

class Sender {
 public:
  Sender(const Client& client, v1::UploadRequest base, ProgressBar& progress)
      : client_(client), base_(std::move(base)), progress_(progress), pending_(base_) {}

  // Uploads as many of `files` as fit in one request, and removes them from the span.
  absl::Status AddSome(std::span<const HashedFile>& files) {
    v1::UploadRequest request = base_;
    size_t count = 0;
    for (size_t bytes = 0; count < std::min(files.size(), kMaxFilesPerRequest); ++count) {
      const HashedFile& file = files[count];
      bytes += file.name.size() + file.made_from.size() + (file.chunks.size() + 1) * kFieldBytes;
      if (bytes > kMaxRequestBytes && count > 0) break;
      v1::UploadedFile& entry =
          file.encoding == Encoding::kDebugFile ? *request.add_debug_files() : *request.add_files();
      entry.set_path(file.name);
      entry.set_made_from(file.made_from);
      for (const std::string& hash : file.chunks) entry.add_chunks(hash);
    }
    const std::span<const HashedFile> some = files.first(count);
    files = files.subspan(count);
    return Add(request, some);
  }

  TransferResult Finish() && { return std::move(result_); }

 private:
  absl::Status Add(const v1::UploadRequest& request, std::span<const HashedFile> files) {
    for (int round = 0; round < kMaxRounds; ++round) {
      progress_.Start(round == 0 ? "Comparing with the daemon's files"
                                 : "Reprocessing stored reports");
      TREEFALL_ASSIGN(const v1::UploadResponse response, client_.Upload(request));
      const auto& missing = response.missing_chunks();
      if (missing.empty()) {
        result_.reprocessed_reports += response.mended_reports();
        for (const std::string& text : response.warnings()) result_.warnings.push_back(text);
        return absl::OkStatus();
      }
      TREEFALL_TRY(Send({missing.begin(), missing.end()}, files));
    }
    return absl::DataLossError("the daemon keeps asking for what was sent; look at its log");
  }

  absl::Status Send(Hashes wanted, std::span<const HashedFile> files) {
    progress_.Start("Sending", BytesOf(wanted, files));
    const auto is_wanted = [&](const std::string& hash) { return wanted.contains(hash); };
    for (const HashedFile& file : files) {
      if (std::ranges::none_of(file.chunks, is_wanted)) continue;
      absl::Status read = ReadChunks(file.path, file.encoding, [&](v1::Source chunk) {
        return wanted.erase(chunk.hash()) > 0 ? Queue(std::move(chunk)) : absl::OkStatus();
      });
      if (!read.ok()) return read;
      if (std::ranges::any_of(file.chunks, is_wanted)) {
        return absl::AbortedError(absl::StrCat(
            file.path, " changed while it was being uploaded; run this again once it is built"));
      }
    }
    return Flush();
  }

  absl::Status Queue(v1::Source chunk) {
    if (pending_bytes_ + chunk.text().size() + kFieldBytes * pending_.chunks_size() >
        kMaxRequestBytes) {
      TREEFALL_TRY(Flush());
    }
    pending_bytes_ += chunk.text().size();
    *pending_.add_chunks() = std::move(chunk);
    return absl::OkStatus();
  }

  absl::Status Flush() {
    if (pending_.chunks().empty()) return absl::OkStatus();
    TREEFALL_ASSIGN(const v1::UploadResponse response,
                    client_.Upload(std::exchange(pending_, base_)));
    result_.sent_bytes += pending_bytes_;
    progress_.Advance(std::exchange(pending_bytes_, 0));
    return absl::OkStatus();
  }

  const Client& client_;
  const v1::UploadRequest base_;
  ProgressBar& progress_;
  v1::UploadRequest pending_;
  size_t pending_bytes_ = 0;
  TransferResult result_;
};

}  // namespace

absl::StatusOr<std::vector<HashedFile>> HashFiles(const std::vector<LocalFile>& files,
                                                  ProgressBar& progress) {
  const auto size_of = [](const LocalFile& file) {
    std::error_code unknown;  // Reading the file will report the error.
    const uint64_t size = std::filesystem::file_size(file.path, unknown);
    return unknown ? 0 : size;
  };
  uint64_t total = 0;
  for (const LocalFile& file : files) total += size_of(file);
  progress.Start("Reading", total);

  std::vector<HashedFile> hashed;
  for (const LocalFile& local : files) {
    TREEFALL_ASSIGN(const Encoding encoding, DetectEncoding(local.path));
    HashedFile& file = hashed.emplace_back(HashedFile{local, encoding});
    if (file.encoding == Encoding::kBinary) {
      progress.Advance(size_of(file));
      continue;
    }
    absl::Status read = ReadChunks(file.path, file.encoding, [&](const v1::Source& chunk) {
      file.chunks.push_back(chunk.hash());
      file.bytes += chunk.text().size();
      progress.Advance(chunk.text().size());
      return absl::OkStatus();
    });
    if (!read.ok()) return read;
  }
  return hashed;
}

absl::StatusOr<TransferResult> SendFiles(const Client& client, const std::string& project,
                                         const std::string& release,
                                         const std::vector<HashedFile>& files,
                                         ProgressBar& progress) {
  v1::UploadRequest base;
  base.set_project(project);
  base.set_release(release);
  Sender sender(client, std::move(base), progress);
  for (std::span<const HashedFile> left = files; !left.empty();) {
    TREEFALL_TRY(sender.AddSome(left));
  }
  return std::move(sender).Finish();
}

}  // namespace treefall::cli
