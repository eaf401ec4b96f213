#include "agent/spool/segment_reader.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "agent/spool/place.h"

namespace treefall::spool {

std::optional<SegmentReader> SegmentReader::Open(const std::string& path) {
  const ScopedFd file(open(path.c_str(), O_RDWR | O_CLOEXEC | O_NOFOLLOW));
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0) return std::nullopt;
  const uint64_t size = status.st_size;
  if (size <= sizeof(SegmentHeader)) {
    errno = ENODATA;
    return std::nullopt;
  }
  std::optional<Mapping> mapping = Mapping::Of(file, size);
  if (!mapping) return std::nullopt;

  SegmentReader reader(*std::move(mapping));
  SegmentHeader& header = reader.header();
  const bool has_magic = std::string_view(header.magic, sizeof header.magic) == kSegmentMagic;
  if (has_magic && header.version > kFormatVersion) {
    errno = EPROTO;
    return std::nullopt;
  }
  const uint64_t delivered = header.delivered;  // First, since the end only grows.
  const uint64_t end = header.state & ~kSealed;
  if (!has_magic || delivered < sizeof header || delivered > end || end > size) {
    header.state = size | kSealed;
    header.delivered = sizeof header;
    header.version = kFormatVersion;
    kSegmentMagic.copy(header.magic, sizeof header.magic);
  }
  return reader;
}

std::optional<SegmentReader::Found> SegmentReader::Next(uint64_t from, uint64_t to) const {
  const std::string_view bytes(mapping_.data(), to);
  for (size_t at = from; (at = bytes.find(kRecordMagic, at)) != std::string_view::npos; ++at) {
    RecordHeader header;
    if (to - at < sizeof header) break;
    std::memcpy(&header, bytes.data() + at, sizeof header);
    const size_t payload = at + sizeof header;
    if (header.length > to - payload) continue;
    const Record record{header.kind, bytes.substr(payload, header.length)};
    if (Checksum(record, at) == header.checksum) return Found{record, at, payload + header.length};
  }
  return std::nullopt;
}

bool SegmentReader::IsBlank(uint64_t from, uint64_t to) const {
  return std::all_of(mapping_.data() + from, mapping_.data() + to, [](char c) { return c == 0; });
}

uint64_t SegmentReader::end() const {
  return std::min<uint64_t>(header().state & ~kSealed, mapping_.size());
}

void SegmentReader::MarkDelivered(uint64_t offset, uint64_t refused) {
  header().refused += refused;  // First, for a writer that is waiting on the offset.
  header().delivered = offset;
}

bool HasUndelivered(const std::string& folder) {
  return std::ranges::any_of(SegmentsOf(folder), [](const std::string& path) {
    const std::optional<SegmentReader> segment = SegmentReader::Open(path);
    return segment && segment->delivered() < segment->end();
  });
}

}  // namespace treefall::spool
