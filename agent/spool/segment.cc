#include "agent/spool/segment.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstring>

#include "agent/spool/format.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

namespace treefall::spool {

uint32_t Checksum(const Record& record, uint64_t offset) {
  const uint64_t seed = offset << 8 ^ static_cast<uint32_t>(record.kind);
  return XXH3_64bits_withSeed(record.payload.data(), record.payload.size(), seed);
}

std::optional<SegmentWriter> SegmentWriter::Create(const std::string& folder, size_t size) {
  const auto now = std::chrono::system_clock::now().time_since_epoch().count();
  const std::string path =
      (folder + "/" + Hex64(now) + "-" + Hex64(Random64())).append(kSegmentSuffix);
  std::optional<Mapping> mapping = CreateFile(path, size, [](char* data) {
    auto& header = *reinterpret_cast<SegmentHeader*>(data);
    kSegmentMagic.copy(header.magic, sizeof header.magic);
    header.version = kFormatVersion;
    header.state = header.delivered = sizeof header;
  });
  if (!mapping) return std::nullopt;
  return SegmentWriter(*std::move(mapping));
}

size_t SegmentWriter::SizeOf(std::span<const Record> records) {
  size_t size = 0;
  for (const Record& record : records) size += sizeof(RecordHeader) + record.payload.size();
  return size;
}

bool SegmentWriter::Fits(std::span<const Record> records) const {
  return state() == end_ && SizeOf(records) <= mapping_.size() - end_;
}

bool SegmentWriter::Append(std::span<const Record> records) {
  if (!Fits(records)) return false;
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

std::optional<SegmentReader> SegmentReader::Open(const std::string& path) {
  std::optional<Mapping> mapping = MapFile(path, sizeof(SegmentHeader) + 1);
  if (!mapping) return std::nullopt;
  const uint64_t size = mapping->size();

  SegmentReader reader(*std::move(mapping));
  SegmentHeader& header = reader.header();
  const bool has_magic = std::string_view(header.magic, sizeof header.magic) == kSegmentMagic;
  if (has_magic && header.version > kFormatVersion) {
    errno = EPROTO;
    return std::nullopt;
  }
  const uint64_t delivered = header.delivered;  // Read first, because the end only grows.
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
  header().refused += refused;  // Updated first, because a writer waits on `delivered`.
  // Two couriers may work on one spool, when one of them has adopted it.
  uint64_t before = header().delivered;
  while (before < offset && !header().delivered.compare_exchange_weak(before, offset)) {
  }
}

bool HasWorkForCourier(const std::string& folder, const Destination& destination) {
  return (IsPrivateFolder(folder) && !SegmentsOf(folder).empty()) ||
         std::ranges::any_of(SiblingsOf(folder, destination), HasUndelivered);
}

bool HasUndelivered(const std::string& folder) {
  return std::ranges::any_of(SegmentsOf(folder), [](const std::string& path) {
    const std::optional<SegmentReader> segment = SegmentReader::Open(path);
    return segment && segment->delivered() < segment->end();
  });
}

}  // namespace treefall::spool
