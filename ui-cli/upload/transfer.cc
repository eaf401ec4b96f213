#include "ui-cli/upload/transfer.h"

#include <algorithm>
#include <filesystem>
#include <set>
#include <span>
#include <utility>

#include "absl/strings/str_cat.h"

namespace treefall::cli {
namespace {

// Under 16 MiB, with room for what is around the chunks or the files.
constexpr size_t kRequestBytes = size_t{15} << 20;
constexpr size_t kFieldBytes = 48;  // More than a hash and its framing take.
constexpr size_t kFilesInARequest = 20'000;
// The daemon may lose chunks that no file holds yet, but not again and again.
constexpr int kMostRounds = 5;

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
  Sender(const Client& client, v1::UploadRequest blank, ProgressBar& progress)
      : client_(client), blank_(std::move(blank)), progress_(progress), waiting_(blank_) {}

  // Adds as many of `files` as one request holds, and takes them off.
  absl::Status AddSome(std::span<const HashedFile>& files) {
    v1::UploadRequest request = blank_;
    size_t count = 0;
    for (size_t bytes = 0; count < std::min(files.size(), kFilesInARequest); ++count) {
      const HashedFile& file = files[count];
      bytes += file.name.size() + file.made_from.size() + (file.chunks.size() + 1) * kFieldBytes;
      if (bytes > kRequestBytes && count > 0) break;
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

  Transferred Finish() && { return std::move(result_); }

 private:
  absl::Status Add(const v1::UploadRequest& request, std::span<const HashedFile> files) {
    for (int round = 0; round < kMostRounds; ++round) {
      progress_.Start(round == 0 ? "Comparing with the daemon's files" : "Mending stored reports");
      const absl::StatusOr<v1::UploadResponse> response = client_.Upload(request);
      if (!response.ok()) return response.status();
      const auto& missing = response->missing_chunks();
      if (missing.empty()) {
        result_.mended_reports += response->mended_reports();
        for (const std::string& text : response->warnings()) result_.warnings.push_back(text);
        return absl::OkStatus();
      }
      if (absl::Status sent = Send({missing.begin(), missing.end()}, files); !sent.ok()) {
        return sent;
      }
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
    if (waiting_bytes_ + chunk.text().size() + kFieldBytes * waiting_.chunks_size() >
        kRequestBytes) {
      if (absl::Status flushed = Flush(); !flushed.ok()) return flushed;
    }
    waiting_bytes_ += chunk.text().size();
    *waiting_.add_chunks() = std::move(chunk);
    return absl::OkStatus();
  }

  absl::Status Flush() {
    if (waiting_.chunks().empty()) return absl::OkStatus();
    const absl::StatusOr<v1::UploadResponse> response =
        client_.Upload(std::exchange(waiting_, blank_));
    if (!response.ok()) return response.status();
    result_.sent_bytes += waiting_bytes_;
    progress_.Advance(std::exchange(waiting_bytes_, 0));
    return absl::OkStatus();
  }

  const Client& client_;
  const v1::UploadRequest blank_;
  ProgressBar& progress_;
  v1::UploadRequest waiting_;
  size_t waiting_bytes_ = 0;
  Transferred result_;
};

}  // namespace

absl::StatusOr<std::vector<HashedFile>> HashFiles(const std::vector<LocalFile>& files,
                                                  ProgressBar& progress) {
  const auto size_of = [](const LocalFile& file) {
    std::error_code unknown;  // Reading it then tells why.
    const uint64_t size = std::filesystem::file_size(file.path, unknown);
    return unknown ? 0 : size;
  };
  uint64_t total = 0;
  for (const LocalFile& file : files) total += size_of(file);
  progress.Start("Reading", total);

  std::vector<HashedFile> hashed;
  for (const LocalFile& local : files) {
    const absl::StatusOr<Encoding> encoding = DetectEncoding(local.path);
    if (!encoding.ok()) return encoding.status();
    HashedFile& file = hashed.emplace_back(HashedFile{local, *encoding});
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

absl::StatusOr<Transferred> SendFiles(const Client& client, const std::string& project,
                                      const std::string& release,
                                      const std::vector<HashedFile>& files, ProgressBar& progress) {
  v1::UploadRequest blank;
  blank.set_project(project);
  blank.set_release(release);
  Sender sender(client, std::move(blank), progress);
  for (std::span<const HashedFile> left = files; !left.empty();) {
    if (absl::Status added = sender.AddSome(left); !added.ok()) return added;
  }
  return std::move(sender).Finish();
}

}  // namespace treefall::cli
