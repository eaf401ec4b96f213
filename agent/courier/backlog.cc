#include "agent/courier/backlog.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <ctime>
#include <protozero/pbf_reader.hpp>
#include <vector>

#include "agent/courier/send_order.h"
#include "agent/spool/shared_sources.h"
#include "agent/spool/system.h"
#include "treefall/v1/code.pb.h"

namespace treefall::courier {
namespace {

constexpr time_t kAbandonedSeconds = 60;

// A writer that is killed while it creates a file leaves it unfinished.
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

void Segment::Index() {
  const uint64_t delivered = reader_.delivered(), end = reader_.end();
  if (indexed_ < end) grew_at_ = spool::CoarseMillis();
  std::optional<spool::CounterRecord> counter;
  while (indexed_ < end) {
    const std::optional<spool::SegmentReader::Found> found = reader_.Next(indexed_, end);
    if (const uint64_t next = found ? found->start : end; next > indexed_) {
      counter.reset();
      if (next > delivered && !reader_.IsBlank(indexed_, next))
        entries_.push_back({indexed_, next});
    }
    indexed_ = found ? found->end : end;
    if (!found) break;
    const auto& [kind, payload] = found->record;
    if (kind == spool::RecordKind::kReport && found->end > delivered)
      entries_.push_back({found->start, found->end, counter});
    counter.reset();
    if (kind == spool::RecordKind::kCounter && payload.size() >= sizeof(spool::CounterRecord)) {
      std::memcpy(&counter.emplace(), payload.data(), sizeof(spool::CounterRecord));
    } else if (kind != spool::RecordKind::kReport) {
      IndexDefinition(*found);
    }
  }
  // A courier that has adopted the spool may have delivered some.
  while (!entries_.empty() && entries_.front().end <= delivered) entries_.pop_front();
  if (entries_.empty()) MarkDelivered();
}

void Segment::IndexDefinition(const spool::SegmentReader::Found& found) try {
  const auto& [kind, payload] = found.record;
  const bool is_shared_code = kind == spool::RecordKind::kSharedCode;
  const std::string_view code_hash = payload.substr(0, is_shared_code ? spool::kCodeHashBytes : 0);
  protozero::pbf_reader message(payload.data() + code_hash.size(),
                                payload.size() - code_hash.size());
  if (kind == spool::RecordKind::kOrigin) {
    origins_[found.start] = payload;
  } else if (kind == spool::RecordKind::kSharedSource) {
    shared_sources_.insert(payload);
  } else if ((kind == spool::RecordKind::kCode || is_shared_code) &&
             message.next(v1::Code::kNumberFieldNumber, protozero::pbf_wire_type::varint)) {
    if (is_shared_code) shared_sources_.insert(code_hash);
    (is_shared_code ? shared_codes_ : codes_)[message.get_uint32()] =
        is_shared_code ? code_hash : payload;
  } else if (kind == spool::RecordKind::kSource &&
             message.next(v1::Source::kHashFieldNumber,
                          protozero::pbf_wire_type::length_delimited)) {
    const protozero::data_view hash = message.get_view();
    sources_[{hash.data(), hash.size()}] = payload;
  }
} catch (const protozero::exception&) {
  return;  // Treated like a damaged record: reports are sent without the definition.
}

uint64_t Segment::MarkDelivered() {
  uint64_t lost = 0;
  for (; !entries_.empty() && entries_.front().is_done(); entries_.pop_front())
    lost += entries_.front().state == Entry::State::kLost ? 1 : 0;
  reader_.MarkDelivered(entries_.empty() ? indexed_ : entries_.front().start, lost);
  return lost;
}

std::optional<std::string_view> Segment::Report(const Entry& entry) const {
  const std::optional<spool::SegmentReader::Found> found = reader_.Next(entry.start, entry.end);
  return found ? std::optional(found->record.payload) : std::nullopt;
}

std::string_view Segment::OriginAt(uint64_t offset) const {
  const auto after = origins_.upper_bound(offset);
  return after == origins_.begin() ? std::string_view() : std::prev(after)->second;
}

std::string_view Segment::Code(uint32_t number) const { return Find(codes_, number); }

std::string_view Segment::SharedCodeHash(uint32_t number) const {
  return Find(shared_codes_, number);
}

std::string_view Segment::Source(std::string_view hash) const { return Find(sources_, hash); }

Backlog::Backlog(std::string folder)
    : folder_(std::move(folder)),
      control_(spool::Control::Open(folder_)),
      counters_(spool::Counters::Open(folder_)) {}

void Backlog::Scan() {
  selection_.clear();
  const std::string prefix = folder_ + "/";
  std::map<std::string, Segment> present;
  for (const std::string& name : spool::ListFolder(folder_)) {
    if (name.ends_with(spool::kUnfinishedSuffix)) RemoveIfAbandoned(prefix + name);
    if (!name.ends_with(spool::kSegmentSuffix)) continue;
    if (auto known = segments_.extract(name)) {
      present.insert(present.end(), std::move(known));
    } else if (auto reader = spool::SegmentReader::Open(prefix + name)) {
      present.emplace(name, *std::move(reader));
    } else if (errno == ENODATA) {
      unlink((prefix + name).c_str());
    }
  }
  if (!segments_.empty()) NoteDeletion();
  SealAll();  // The remaining segments were deleted, so their writers must stop.
  segments_ = std::move(present);
  for (auto& [name, segment] : segments_) segment.Index();
  // A writer creates the counters before a report that names one.
  if (!counters_) counters_ = spool::Counters::Open(folder_);
}

bool Backlog::HasUndelivered() {
  return std::ranges::any_of(segments_, [](auto& each) { return !each.second.entries().empty(); });
}

const std::vector<Backlog::Item>& Backlog::Select(size_t max_reports, size_t max_bytes) {
  done_ = held_ = 0;
  selection_ = NextToSend(segments_, counters_ ? &*counters_ : nullptr, max_reports, max_bytes,
                          are_rare_alone_);
  return selection_;
}

spool::Counters::Counter Backlog::Freeze(const Segment::Entry& entry) const {
  return entry.counter && counters_ ? counters_->Freeze(entry.counter->id)
                                    : spool::Counters::Counter();
}

void Backlog::Settle(Segment::Entry& entry, Segment::Entry::State state) {
  using Phase = spool::Counters::Phase;
  entry.state = state;
  ++(entry.is_done() ? done_ : held_);
  if (!entry.is_done() || !entry.counter || !counters_) return;
  const bool is_lost = state == Segment::Entry::State::kLost;
  const uint64_t repeats =
      counters_->Release(entry.counter->id, is_lost ? Phase::kLost : Phase::kStored);
  lost_repeats_ += is_lost ? repeats : 0;
}

void Backlog::HoldSelection() {
  for (const Item& item : selection_) Settle(*item.entry, Segment::Entry::State::kHeld);
}

uint64_t Backlog::Commit() {
  uint64_t lost = std::exchange(lost_repeats_, 0);
  Segment* previous = nullptr;
  for (const Item& item : std::exchange(selection_, {})) {
    if (std::exchange(previous, item.segment) != item.segment)
      lost += item.segment->MarkDelivered();
  }
  return lost;
}

void Backlog::Sweep(int64_t idle_millis) {
  selection_.clear();
  for (auto entry = segments_.begin(); entry != segments_.end();) {
    auto& [name, segment] = *entry;
    spool::SegmentReader& reader = segment.reader();
    if (segment.IdleMillis() >= idle_millis && reader.delivered() >= reader.end()) reader.Seal();
    // The end is read again: a report may have come just before the seal.
    if (reader.sealed() && reader.delivered() >= reader.end()) {
      unlink((folder_ + "/" + name).c_str());
      NoteDeletion();
      entry = segments_.erase(entry);
    } else {
      ++entry;
    }
  }
}

uint64_t Backlog::RemoveLeftovers() {
  if (!control_) return 0;
  // A counter opens after its report is appended, so the scan finds the reports of all these.
  std::map<uint32_t, spool::CounterId> orphans;
  if (counters_) {
    for (const auto& counter : counters_->Waiting()) orphans[counter.id.slot] = counter.id;
  }
  Scan();
  for (auto& [name, segment] : segments_) {
    for (const Segment::Entry& entry : segment.entries()) {
      const auto orphan = entry.counter ? orphans.find(entry.counter->id.slot) : orphans.end();
      if (orphan != orphans.end() && orphan->second == entry.counter->id) orphans.erase(orphan);
    }
  }
  // A segment that could not be opened may have the reports, and may name the sources.
  const auto has_read_all = [&] { return spool::SegmentsOf(folder_).size() <= segments_.size(); };
  uint64_t lost = 0;
  if (!orphans.empty() && has_read_all()) {
    for (const auto& [slot, id] : orphans)
      lost += counters_->Release(id, spool::Counters::Phase::kLost);
  }

  if (!UnusedSources().empty() && has_read_all()) {
    (*control_)->removing_sources = 1;  // shared_sources.h explains these steps.
    Scan();
    SealAll();
    for (auto& [name, segment] : segments_) segment.Index();
    for (const std::string& path : UnusedSources()) unlink(path.c_str());
    NoteDeletion();
  }
  (*control_)->removing_sources = 0;
  return lost;
}

std::vector<std::string> Backlog::UnusedSources() const {
  std::set<std::string_view> hashes;
  for (const auto& [name, segment] : segments_)
    hashes.insert(segment.shared_sources().begin(), segment.shared_sources().end());
  std::set<std::string> used;
  for (const std::string_view hash : hashes) used.insert(spool::SharedSourcePath(folder_, hash));
  std::vector<std::string> unused;
  for (const std::string& name : spool::ListFolder(folder_)) {
    std::string path = folder_ + "/" + name;
    if (name.ends_with(spool::kSourceSuffix) && !used.contains(path))
      unused.push_back(std::move(path));
  }
  return unused;
}

void Backlog::SealAll() {
  for (auto& [name, segment] : segments_) segment.reader().Seal();
}

void Backlog::NoteDeletion() const {
  if (control_) control_->NoteDeletion();
}

}  // namespace treefall::courier
