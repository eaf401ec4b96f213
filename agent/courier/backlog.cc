#include "agent/courier/backlog.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <ctime>
#include <protozero/pbf_reader.hpp>
#include <vector>

#include "agent/spool/system.h"
#include "treefall/v1/code.pb.h"

namespace treefall::courier {
namespace {

constexpr time_t kAbandonedSeconds = 60;

// A writer that is killed while it creates a segment leaves an unfinished file behind.
void RemoveIfAbandoned(const std::string& path) {
  struct stat status{};
  if (stat(path.c_str(), &status) == 0 && time(nullptr) - status.st_mtime > kAbandonedSeconds) {
    unlink(path.c_str());
  }
}

template <typename Map>
std::string_view Find(const Map& map, const typename Map::key_type& key) {
  const auto found = map.find(key);
  return found == map.end() ? std::string_view() : found->second;
}

}  // namespace

Segment::Segment(spool::SegmentReader reader) : reader_(std::move(reader)) {}

void Segment::IndexUpTo(uint64_t offset) {
  while (const auto found = reader_.Next(indexed_, offset)) Index(*found);
}

void Segment::Index(const spool::SegmentReader::Found& found) try {
  indexed_ = std::max(indexed_, found.end);
  const auto& [kind, payload] = found.record;
  protozero::pbf_reader message(payload.data(), payload.size());
  if (kind == spool::RecordKind::kOrigin) {
    origins_[found.start] = payload;
  } else if (kind == spool::RecordKind::kCode &&
             message.next(v1::Code::kNumberFieldNumber, protozero::pbf_wire_type::varint)) {
    codes_[message.get_uint32()] = payload;
  } else if (kind == spool::RecordKind::kSource &&
             message.next(v1::Source::kHashFieldNumber,
                          protozero::pbf_wire_type::length_delimited)) {
    const protozero::data_view hash = message.get_view();
    sources_[{hash.data(), hash.size()}] = payload;
  }
} catch (const protozero::exception&) {
  return;  // Treated like a damaged record: reports are sent without the definition.
}

std::string_view Segment::OriginAt(uint64_t offset) const {
  const auto after = origins_.upper_bound(offset);
  return after == origins_.begin() ? std::string_view() : std::prev(after)->second;
}

std::string_view Segment::Code(uint32_t number) const { return Find(codes_, number); }

std::string_view Segment::Source(std::string_view hash) const { return Find(sources_, hash); }

int64_t Segment::IdleMillis() {
  const int64_t now = spool::CoarseMillis();
  if (const uint64_t end = reader_.end(); std::exchange(seen_end_, end) != end) grew_at_ = now;
  return now - grew_at_;
}

void Backlog::Scan() {
  const std::string prefix = folder_ + "/";
  std::map<std::string, Segment> present;
  for (const std::string& name : spool::ListFolder(folder_)) {
    const std::string path = prefix + name;
    if (name.ends_with(spool::kUnfinishedSuffix)) RemoveIfAbandoned(path);
    if (!name.ends_with(spool::kSegmentSuffix)) continue;
    if (auto known = segments_.extract(path)) {
      present.insert(std::move(known));
    } else if (std::optional<spool::SegmentReader> reader = spool::SegmentReader::Open(path)) {
      present.emplace(path, *std::move(reader));
    } else if (errno == ENODATA) {
      unlink(path.c_str());
    }
  }
  SealAll();  // The remaining segments were deleted or moved, so their writers must stop.
  segments_ = std::move(present);
}

bool Backlog::HasUndelivered() {
  return std::ranges::any_of(segments_, [](auto& entry) {
    return entry.second.reader().delivered() < entry.second.reader().end();
  });
}

void Backlog::Sweep(int64_t idle_millis) {
  for (auto entry = segments_.begin(); entry != segments_.end();) {
    auto& [path, segment] = *entry;
    spool::SegmentReader& reader = segment.reader();
    if (segment.IdleMillis() >= idle_millis && reader.delivered() >= reader.end()) reader.Seal();
    // The end is read again: a report may have come just before the seal.
    if (reader.sealed() && reader.delivered() >= reader.end()) {
      unlink(path.c_str());
      entry = segments_.erase(entry);
    } else {
      ++entry;
    }
  }
}

void Backlog::SealAll() {
  for (auto& [path, segment] : segments_) segment.reader().Seal();
}

}  // namespace treefall::courier
