#include "agent/spool/segment_writer.h"

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cstdio>
#include <cstring>

namespace treefall::spool {

std::optional<SegmentWriter> SegmentWriter::Create(const std::string& folder, size_t size) {
  const auto now = std::chrono::system_clock::now().time_since_epoch().count();
  const std::string stem = folder + "/" + Hex64(now) + "-" + Hex64(Random64());
  const std::string unfinished = stem + std::string(kUnfinishedSuffix);
  const ScopedFd file(open(unfinished.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file) return std::nullopt;
  if (std::optional<Mapping> mapping = Mapping::Reserving(file, size)) {
    auto& header = *reinterpret_cast<SegmentHeader*>(mapping->data());
    kSegmentMagic.copy(header.magic, sizeof header.magic);
    header.version = kFormatVersion;
    header.state = header.delivered = sizeof header;
    if (std::rename(unfinished.c_str(), (stem + std::string(kSegmentSuffix)).c_str()) == 0) {
      return SegmentWriter(*std::move(mapping));
    }
  }
  const int cause = errno;
  unlink(unfinished.c_str());
  errno = cause;
  return std::nullopt;
}

size_t SegmentWriter::SizeOf(std::span<const Record> records) {
  size_t size = 0;
  for (const Record& record : records) size += sizeof(RecordHeader) + record.payload.size();
  return size;
}

bool SegmentWriter::Append(std::span<const Record> records) {
  if (state() != end_ || SizeOf(records) > mapping_.size() - end_) return false;
  uint64_t at = end_;
  for (const Record& record : records) {
    RecordHeader header{.kind = record.kind,
                        .length = static_cast<uint32_t>(record.payload.size()),
                        .checksum = Checksum(record, at)};
    kRecordMagic.copy(header.magic, sizeof header.magic);
    std::memcpy(mapping_.data() + at, &header, sizeof header);
    at += sizeof header;
    at += record.payload.copy(mapping_.data() + at, record.payload.size());
  }
  uint64_t unsealed = end_;
  if (!state().compare_exchange_strong(unsealed, at)) return false;
  end_ = at;
  return true;
}

void SegmentWriter::Seal() {
  state() |= kSealed;
  mapping_.KeepFirstPage();
}

}  // namespace treefall::spool
