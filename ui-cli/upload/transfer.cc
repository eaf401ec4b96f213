#include "ui-cli/upload/transfer.h"

#include <algorithm>
#include <filesystem>
#include <set>
#include <span>
#include <utility>

#include "absl/functional/function_ref.h"
#include "absl/strings/str_cat.h"
#include "agent/channel/channel.h"
#include "common/status_macros.h"

namespace treefall::cli {
namespace {

constexpr size_t kMaxChunkBytes = size_t{4} << 20;
constexpr size_t kMinRequestBytes = 2 << 10;
constexpr size_t kFieldBytes = 32;  // More than a hash and the framing of a chunk or a file take.
constexpr size_t kListedHashBytes = 18;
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
               std::min<uint64_t>(file.chunk_bytes, file.bytes - i * file.chunk_bytes);
    }
  }
  return bytes;
}

absl::Status HashChunks(HashedFile& file, size_t chunk_bytes, ProgressBar& progress) {
  file.chunk_bytes = chunk_bytes;
  file.chunks.clear();
  file.bytes = 0;
  return ReadChunks(file.path, file.encoding, chunk_bytes, [&](const v1::Source& chunk) {
    file.chunks.push_back(chunk.hash());
    file.bytes += chunk.text().size();
    progress.Advance(chunk.text().size());
    return absl::OkStatus();
  });
}

absl::Status HashAgain(std::span<HashedFile> files, size_t chunk_bytes, ProgressBar& progress,
                       absl::FunctionRef<bool(const HashedFile&)> is_chosen) {
  uint64_t total = 0;
  for (const HashedFile& file : files) total += is_chosen(file) ? file.bytes : 0;
  progress.Start("Dividing into chunks of another size", total);
  for (HashedFile& file : files) {
    if (is_chosen(file)) TREEFALL_TRY(HashChunks(file, chunk_bytes, progress));
  }
  return absl::OkStatus();
}

class Sender {
 public:
  Sender(const Client& client, v1::UploadRequest base, ProgressBar& progress)
      : client_(client), base_(std::move(base)), progress_(progress), pending_(base_) {}

  // Uploads as many of `files` as fit in one request, and removes them from the span. If a request
  // is too large for a proxy, this only lowers the budget for the next attempt.
  absl::Status AddSome(std::span<HashedFile>& files) {
    v1::UploadRequest request = base_;
    size_t count = 0;
    for (size_t bytes = 0; count < files.size(); ++count) {
      const HashedFile& file = files[count];
      bytes += file.name.size() + file.made_from.size() + kFieldBytes +
               file.chunks.size() * kListedHashBytes;
      // The daemon may need a generated file to find the debug id of its source map.
      if (bytes > budget_bytes_ && count > 0 && file.name != files[count - 1].name + ".map") break;
      v1::UploadedFile& entry =
          file.encoding == Encoding::kDebugFile ? *request.add_debug_files() : *request.add_files();
      entry.set_path(file.name);
      entry.set_made_from(file.made_from);
      for (const std::string& hash : file.chunks) entry.add_chunks(hash);
    }
    absl::Status status = Add(request, files.first(count));
    if (status.ok()) files = files.subspan(count);
    // A list that cannot be divided only grows with smaller chunks.
    const bool is_least_list = !has_sent_chunks_last_ && count <= 2;
    if (!IsOversized(status) || is_least_list || last_bytes_ <= kMinRequestBytes) return status;
    return Shrink(files);
  }

  TransferResult Finish() && { return std::move(result_); }

 private:
  // The budget only ever halves, so that the next upload has chunks of the same sizes, and resumes.
  absl::Status Shrink(std::span<HashedFile> files) {
    while (budget_bytes_ > last_bytes_ * 3 / 4) budget_bytes_ /= 2;
    return HashAgain(files, budget_bytes_, progress_, [&](const HashedFile& file) {
      return std::min<uint64_t>(file.bytes, file.chunk_bytes) > budget_bytes_;
    });
  }

  absl::StatusOr<v1::UploadResponse> Call(const v1::UploadRequest& request) {
    last_bytes_ = request.ByteSizeLong();
    has_sent_chunks_last_ = !request.chunks().empty();
    return client_.Upload(request);
  }

  absl::Status Add(const v1::UploadRequest& request, std::span<const HashedFile> files) {
    for (int round = 0; round < kMaxRounds; ++round) {
      progress_.Start(round == 0 ? "Comparing with the daemon's files"
                                 : "Reprocessing stored reports");
      TREEFALL_ASSIGN(const v1::UploadResponse response, Call(request));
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
      absl::Status read =
          ReadChunks(file.path, file.encoding, file.chunk_bytes, [&](v1::Source chunk) {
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
        budget_bytes_) {
      TREEFALL_TRY(Flush());
    }
    pending_bytes_ += chunk.text().size();
    *pending_.add_chunks() = std::move(chunk);
    return absl::OkStatus();
  }

  absl::Status Flush() {
    if (pending_.chunks().empty()) return absl::OkStatus();
    const size_t bytes = std::exchange(pending_bytes_, 0);
    TREEFALL_TRY(Call(std::exchange(pending_, base_)).status());
    result_.sent_bytes += bytes;
    progress_.Advance(bytes);
    return absl::OkStatus();
  }

  const Client& client_;
  const v1::UploadRequest base_;
  ProgressBar& progress_;
  v1::UploadRequest pending_;
  size_t pending_bytes_ = 0;
  size_t budget_bytes_ = kRequestBudgetBytes;
  // These two describe the last request.
  size_t last_bytes_ = 0;
  bool has_sent_chunks_last_ = false;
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
    TREEFALL_ASSIGN(const Encoding encoding, DetectEncoding(local.path, local.takes_stripped));
    HashedFile& file = hashed.emplace_back(HashedFile{local, encoding});
    if (file.encoding == Encoding::kBinary) {
      progress.Advance(size_of(file));
      continue;
    }
    TREEFALL_TRY(HashChunks(file, kRequestBudgetBytes, progress));
  }
  return hashed;
}

absl::StatusOr<TransferResult> SendFiles(const Client& client, const std::string& project,
                                         const std::string& release, std::vector<HashedFile> files,
                                         ProgressBar& progress) {
  // An older daemon judges the size of a file by its number of chunks, so it gets full ones.
  const auto is_divided = [](const HashedFile& file) { return file.chunks.size() > 1; };
  if (std::ranges::any_of(files, is_divided)) {
    TREEFALL_ASSIGN(const bool takes_small_chunks, client.TakesSmallChunks(project));
    if (!takes_small_chunks) TREEFALL_TRY(HashAgain(files, kMaxChunkBytes, progress, is_divided));
  }
  v1::UploadRequest base;
  base.set_project(project);
  base.set_release(release);
  Sender sender(client, std::move(base), progress);
  for (std::span<HashedFile> left = files; !left.empty();) {
    TREEFALL_TRY(sender.AddSome(left));
  }
  return std::move(sender).Finish();
}

}  // namespace treefall::cli
