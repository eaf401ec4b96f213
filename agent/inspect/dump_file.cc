#include "agent/inspect/dump_file.h"

#include <elf.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cstring>

#include "absl/strings/str_cat.h"
#include "agent/spool/system.h"
#include "analysis/minidump/minidump.h"
#include "analysis/symbols/decompressor.h"
#include "analysis/symbols/temporary_file.h"
#include "common/status_macros.h"

namespace treefall::inspect {
namespace {

absl::Status CannotReadDump(const DumpFile& dump) {
  return absl::NotFoundError(absl::StrCat("cannot read ", dump.name, ": ", std::strerror(errno)));
}

// Returns the next bytes, which are few only at the end of the input.
absl::StatusOr<std::string> ReadDumpBlock(int fd, const DumpFile& dump) {
  std::string block(size_t{128} << 10, '\0');
  size_t size = 0;
  for (ssize_t got = 1; got != 0 && size < block.size(); size += got) {
    got = TEMP_FAILURE_RETRY(read(fd, block.data() + size, block.size() - size));
    if (got < 0) return CannotReadDump(dump);
  }
  block.resize(size);
  return block;
}

// `start` may be shorter than a magic number.
absl::Status CheckDumpMagic(std::string_view start, const DumpFile& dump) {
  start = start.substr(0, SELFMAG);
  if (std::string_view(ELFMAG).starts_with(start) || Minidump::kMagic.starts_with(start))
    return absl::OkStatus();
  return absl::InvalidArgumentError(
      dump.name + " is no core file or minidump, plain or compressed with zstd, gzip, xz or lz4");
}

// Copies `block` and the rest of `fd`. It checks the content first, so wrong input fills no disk.
absl::StatusOr<TemporaryFile> CopyDump(int fd, std::string block, Decompressor* decompressor,
                                       DumpFile& dump) {
  TREEFALL_ASSIGN(TemporaryFile copy, TemporaryFile::Create());
  std::string start;
  const auto write = [&](std::string_view bytes) {
    TREEFALL_TRY(CheckDumpMagic(start.append(bytes.substr(0, SELFMAG - start.size())), dump));
    return copy.Append(bytes);
  };
  while (!block.empty()) {
    const absl::Status status = decompressor ? decompressor->Add(block, write) : write(block);
    if (absl::IsDataLoss(status)) {
      dump.damage = absl::StrCat("the compressed data is damaged (", status.message(), ")");
      return copy;
    }
    TREEFALL_TRY(status);
    TREEFALL_ASSIGN(block, ReadDumpBlock(fd, dump));
  }
  if (decompressor && !decompressor->is_complete()) dump.damage = "the compressed data is cut off";
  return copy;
}

absl::Status MapDump(int fd, DumpFile& dump) {
  const off_t size = lseek(fd, 0, SEEK_END);
  if (size == 0) {
    return absl::DataLossError(
        dump.name + (dump.damage.empty() ? " is empty" : " gives nothing: " + dump.damage));
  }
  void* start = mmap(nullptr, size, PROT_READ, MAP_PRIVATE, fd, 0);
  if (start == MAP_FAILED) return CannotReadDump(dump);
  dump.mapping.reset(start, [size](void* mapped) { munmap(mapped, size); });
  dump.bytes = std::string_view(static_cast<const char*>(start), size);
  return CheckDumpMagic(dump.bytes, dump);
}

}  // namespace

absl::StatusOr<DumpFile> DumpFile::Open(const std::string& path) {
  DumpFile dump{.name = path == "-" ? "standard input" : path};
  const spool::ScopedFd file(path == "-" ? dup(STDIN_FILENO)
                                         : open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0) return CannotReadDump(dump);
  if (isatty(file.get()) != 0)
    return absl::InvalidArgumentError(dump.name + " is a terminal; pipe a core file to it");
  const bool is_whole_file = S_ISREG(status.st_mode) && lseek(file.get(), 0, SEEK_CUR) == 0;
  dump.written_nanos =
      is_whole_file
          ? status.st_mtim.tv_sec * 1'000'000'000 + status.st_mtim.tv_nsec
          : std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
  TREEFALL_ASSIGN(std::string block, ReadDumpBlock(file.get(), dump));
  const std::unique_ptr<Decompressor> decompressor = Decompressor::For(block);
  if (is_whole_file && decompressor == nullptr) {
    TREEFALL_TRY(MapDump(file.get(), dump));
    return dump;
  }
  TREEFALL_ASSIGN(const TemporaryFile copy,
                  CopyDump(file.get(), std::move(block), decompressor.get(), dump));
  TREEFALL_TRY(MapDump(copy.fd(), dump));
  return dump;
}

}  // namespace treefall::inspect
