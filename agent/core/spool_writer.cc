#include "agent/core/spool_writer.h"

#include <algorithm>
#include <cerrno>
#include <protozero/pbf_reader.hpp>
#include <utility>

#include "agent/core/fields.h"
#include "agent/core/launch.h"
#include "agent/spool/outage.h"
#include "agent/spool/shared_sources.h"

namespace treefall::agent {
namespace {

using spool::Priority;
using Counter = spool::Counters::Counter;

// A process's first segment has just the disk blocks that its report needs, because many processes
// make only one. Later ones grow, so that a burst of reports seldom has to repeat its definitions.
constexpr size_t kBlockBytes = 4096;
constexpr size_t kMaxSegmentBytes = size_t{4} << 20;
// The courier maps every segment, and by default Linux allows a process 65,530 mappings.
constexpr uint64_t kMaxFiles = 32'768;

// A file for each source would slow down the usual case, in which the spool is empty.
constexpr size_t kMinSharedBytes = 512;
constexpr size_t kMinSharedCodeBytes = 2048;
constexpr size_t kMinSharedBytesIfAlone = size_t{64} << 10;

// A process with more new sites than this waiting is itself a flood.
constexpr int kMaxNewSites = 32;
constexpr int64_t kSampleSeconds = 60;
constexpr int64_t kRoomRetryMillis = 20;
constexpr int64_t kCourierCheckMillis = 250;

// How much more each priority may write to a spool.
class Room {
 public:
  Room(const spool::Control& control, uint64_t limit)
      : usage_(control.CurrentUsage()), limit_(limit), free_(spool::FreeBytes(control.folder())) {}

  uint64_t For(Priority priority) const {
    return std::min(UnderLimit(priority), Left(priority, capacity(), usage_.bytes));
  }
  // Returns 0, or an errno that tells the spool's limit from the disk's.
  int Check(Priority priority, uint64_t bytes) const {
    return bytes <= For(priority) ? 0 : bytes > UnderLimit(priority) ? EDQUOT : ENOSPC;
  }
  uint64_t capacity() const { return std::min(limit_, usage_.bytes + std::min(free_, limit_)); }
  uint64_t files() const { return usage_.files; }

 private:
  static uint64_t Left(Priority priority, uint64_t total, uint64_t used) {
    constexpr uint64_t kSixteenths[] = {10, 11, 13, 14, 16};  // By Priority.
    const uint64_t share = total / 16 * kSixteenths[static_cast<size_t>(priority)];
    return share - std::min(share, used);
  }
  uint64_t UnderLimit(Priority priority) const {
    return Left(priority, kMaxFiles, usage_.files) > 0 ? Left(priority, limit_, usage_.bytes) : 0;
  }

  const spool::Usage usage_;
  const uint64_t limit_, free_;
};

uint64_t NewSerial() {
  static uint64_t last = 0;
  return ++last;
}

// A disk quota is reported as a full disk, because EDQUOT here means the spool's own limit.
int DiskError() { return errno == EDQUOT ? ENOSPC : errno; }

std::string_view HashOfSource(std::string_view source) {
  protozero::pbf_reader message(source.data(), source.size());
  if (!message.next(field::source::kHash)) return {};
  const protozero::data_view hash = message.get_view();
  return {hash.data(), hash.size()};
}

// The number is a code's first field, and the only one that differs between processes.
std::string_view WithoutNumber(std::string_view code) {
  protozero::pbf_reader message(code.data(), code.size());
  if (message.next()) message.skip();
  return code.substr(code.size() - message.length());
}

}  // namespace

std::shared_ptr<SpoolWriter> SpoolWriter::Open(const std::string& folder,
                                               const Delivery& delivery) {
  std::optional<spool::Control> control;
  if (spool::MakePrivateFolder(folder)) control = spool::Control::Open(folder);
  if (control) return std::make_shared<SpoolWriter>(*std::move(control), delivery);
  errno = DiskError();
  return nullptr;
}

SpoolWriter::SpoolWriter(spool::Control control, Delivery delivery)
    : control_(std::move(control)),
      delivery_(std::move(delivery)),
      counters_(spool::Counters::Open(control_.folder())) {}

Outcome SpoolWriter::Add(const EncodedReport& report) {
  const std::optional<Counter> waiting =
      counters_ ? counters_->Match(spool::kSameFailure, report.failure.hash()) : std::nullopt;
  const Outcome outcome = waiting ? AddRepeat(report, *waiting) : AddFirst(report);
  if (outcome == Outcome::kDropped) return outcome;
  if (!waiting) control_.EndBackoff();
  NotifyCourier();
  return outcome;
}

Outcome SpoolWriter::AddFirst(const EncodedReport& report) {
  if (!segment_ || segment_->writer.header().delivered >= segment_->writer.end()) new_sites_ = 0;
  if ((counters_ && counters_->Match(spool::kSameSite, report.failure.site())) ||
      new_sites_ >= kMaxNewSites) {
    return Keep(report, Priority::kVariant) ? Outcome::kKept : Outcome::kDropped;
  }
  ++new_sites_;
  if (Keep(report, Priority::kNew)) return Outcome::kKept;
  if (error_ != EDQUOT) return Outcome::kDropped;
  // A report without its sources is better than none.
  std::vector<Definition*> others(report.definitions.begin(), report.definitions.end());
  std::erase_if(others, [](Definition* each) { return each->kind == spool::RecordKind::kSource; });
  return Keep({others, report.bytes, report.failure}, Priority::kNew) ? Outcome::kKept
                                                                      : Outcome::kDropped;
}

Outcome SpoolWriter::AddRepeat(const EncodedReport& report, const Counter& waiting) {
  const auto is_open = [](const Counter& each) {
    return each.phase == spool::Counters::Phase::kOpen;
  };
  if (Keep(report, Priority::kRepeat, !is_open(waiting))) return Outcome::kKept;

  // Samples keep the counts near the right times, and with the right message shapes.
  const int64_t now = report.failure.time_unix_nanos();
  const std::optional<Counter> alike = counters_->Match(spool::kSameShape, report.failure.Shape());
  const bool is_sampled =
      alike && is_open(*alike) && now / 1'000'000'000 - alike->opened_unix_seconds < kSampleSeconds;
  if (!is_sampled && Keep(report, Priority::kSample)) return Outcome::kKept;
  if ((alike && Count(*alike, now)) || Count(waiting, now)) return Outcome::kCounted;
  return Keep(report, Priority::kSuccessor) ? Outcome::kKept : Outcome::kDropped;
}

bool SpoolWriter::Count(const Counter& counter, int64_t unix_nanos) {
  if (!counters_->Increment(counter.id, unix_nanos)) return false;
  counted_[counter.id.slot] = counter.id;
  return true;
}

bool SpoolWriter::Keep(const EncodedReport& report, Priority priority, bool with_counter) {
  const auto index = static_cast<size_t>(priority);
  const auto run = [&](const std::function<int()>& work) {
    if (index < pauses_.size() && spool::CoarseMillis() < pauses_[index].until) {
      error_ = pauses_[index].error;
      return false;
    }
    error_ = RetryWithFreeDescriptors(work);
    // A large report that did not fit does not mean that smaller ones will not.
    if (error_ != 0 && index < pauses_.size() && report.bytes.size() <= kMaxSegmentBytes / 16)
      pauses_[index] = {error_, spool::CoarseMillis() + kRoomRetryMillis};
    return error_ == 0;
  };
  // A full or sealed segment causes a retry. The courier seldom seals a new segment.
  for (int attempt = 0; attempt < 4; ++attempt) {
    if (segment_ && priority >= segment_->min_priority) {
      CollectRecords(report, segment_->serial, segment_->min_shared_bytes, with_counter);
      if (segment_->writer.Fits(records_)) {
        if (!shared_sources_.empty() && !run([&] { return WriteSharedSources(priority); }))
          return false;
        if (AppendRecords(report, priority, with_counter)) return true;
      }
    }
    if (!run([&] { return OpenSegment(report, priority, with_counter); })) return false;
  }
  error_ = EAGAIN;
  return false;
}

void SpoolWriter::CollectRecords(const EncodedReport& report, uint64_t serial,
                                 size_t min_shared_bytes, bool with_counter) {
  records_.clear();
  shared_sources_.clear();
  const uint64_t collected = NewSerial();  // A definition may be listed twice.
  for (Definition* definition : report.definitions) {
    if (definition->written_in == serial ||
        std::exchange(definition->collected_in, collected) == collected) {
      continue;
    }
    const std::string& payload = definition->payload;
    const bool may_share = payload.size() >= min_shared_bytes && control_->removing_sources == 0;
    if (may_share && definition->kind == spool::RecordKind::kCode &&
        payload.size() >= kMinSharedCodeBytes) {
      const std::string_view code = WithoutNumber(payload);
      std::string& reference = definition->reference;
      if (reference.empty())
        reference = spool::HashOfCode(code) + payload.substr(0, payload.size() - code.size());
      records_.push_back({spool::RecordKind::kSharedCode, reference});
      shared_sources_.emplace_back(
          spool::SharedSourcePath(control_.folder(), reference.substr(0, spool::kCodeHashBytes)),
          code);
    } else if (may_share && definition->kind == spool::RecordKind::kSource) {
      const std::string_view hash = HashOfSource(payload);
      records_.push_back({spool::RecordKind::kSharedSource, hash});
      shared_sources_.emplace_back(spool::SharedSourcePath(control_.folder(), hash), payload);
    } else {
      records_.push_back({definition->kind, payload});
    }
  }
  if (with_counter) {
    records_.push_back({spool::RecordKind::kCounter,
                        {reinterpret_cast<const char*>(&counter_record_), sizeof counter_record_}});
  }
  records_.push_back({spool::RecordKind::kReport, report.bytes});
}

bool SpoolWriter::AppendRecords(const EncodedReport& report, Priority priority, bool with_counter) {
  const Failure& failure = report.failure;
  const std::optional<spool::CounterId> counter =
      with_counter && counters_
          ? counters_->Claim({failure.site(), failure.hash(), failure.Shape()},
                             failure.time_unix_nanos())
          : std::nullopt;
  counter_record_ = {counter.value_or(spool::CounterId()), priority};
  if (!segment_->writer.Append(records_)) return false;
  if (counter) counters_->Publish(*counter);
  for (Definition* definition : report.definitions) definition->written_in = segment_->serial;
  return true;
}

int SpoolWriter::OpenSegment(const EncodedReport& report, Priority priority, bool with_counter) {
  if (control_.IsDeleted()) return ENOENT;
  const std::string& folder = control_.folder();
  if (!counters_) {
    counters_ = spool::Counters::OpenOrCreate(
        folder, std::min(delivery_.max_spool_bytes, spool::FreeBytes(folder)));
  }
  const Room room(control_, delivery_.max_spool_bytes);
  const uint64_t serial = NewSerial();
  const size_t min_shared_bytes = room.files() == 0 ? kMinSharedBytesIfAlone : kMinSharedBytes;
  CollectRecords(report, serial, min_shared_bytes, with_counter);
  const size_t needed = sizeof(spool::SegmentHeader) + spool::SegmentWriter::SizeOf(records_);
  const uint64_t source_bytes = MissingSourceBytes();
  if (const int error = room.Check(priority, needed + source_bytes)) return error;

  auto lowest = Priority::kRepeat;
  while (room.For(lowest) < needed + source_bytes)
    lowest = static_cast<Priority>(static_cast<uint32_t>(lowest) + 1);
  CloseSegment();
  // Under pressure, free space in a segment would be taken from other processes.
  const size_t extra =
      std::min<uint64_t>(next_size_, room.capacity() / (lowest == Priority::kRepeat ? 16 : 256));
  const size_t wanted = (needed + extra + kBlockBytes - 1) / kBlockBytes * kBlockBytes;
  for (const size_t size : {std::min<size_t>(wanted, room.For(lowest) - source_bytes), needed}) {
    if (std::optional<spool::SegmentWriter> writer = spool::SegmentWriter::Create(folder, size)) {
      control_.NoteNewFile(size);
      segment_ =
          std::make_shared<Segment>(Segment{*std::move(writer), lowest, min_shared_bytes, serial});
      return 0;
    }
  }
  return DiskError();
}

uint64_t SpoolWriter::MissingSourceBytes() const {
  uint64_t bytes = 0;
  for (const auto& [path, source] : shared_sources_) {
    if (!spool::HasSharedSource(path, source)) bytes += source.size();
  }
  return bytes;
}

int SpoolWriter::WriteSharedSources(Priority priority) {
  const uint64_t bytes = MissingSourceBytes();
  if (bytes == 0) return 0;
  if (const int error = Room(control_, delivery_.max_spool_bytes).Check(priority, bytes))
    return error;
  for (const auto& [path, source] : shared_sources_) {
    if (spool::HasSharedSource(path, source)) continue;
    if (!spool::WriteSharedSource(path, source)) return DiskError();
    control_.NoteNewFile(source.size());
  }
  return 0;
}

void SpoolWriter::CloseSegment() {
  if (!segment_) return;
  const bool was_idle = (segment_->writer.header().state & spool::kSealed) != 0;
  next_size_ = was_idle ? 0 : std::min<size_t>(2 * segment_->writer.end(), kMaxSegmentBytes);
  segment_->writer.Seal();
  undelivered_.push_back(std::move(segment_));
  std::erase_if(undelivered_, [&](const std::shared_ptr<Segment>& segment) {
    const bool delivered = segment->writer.header().delivered >= segment->writer.end();
    NoteRefusals(*segment);
    return delivered;
  });
}

void SpoolWriter::NoteRefusals(Segment& segment) {
  const uint64_t refused = segment.writer.header().refused;
  has_loss_ |= std::exchange(segment.refusals_seen, refused) != refused;
}

void SpoolWriter::NotifyCourier() {
  // This load follows the append's atomic swap, and the courier looks for records again after each
  // change of its state. So either the courier sees the record, or this sees the new state.
  spool::CourierState state = control_->courier;
  if (state == spool::CourierState::kAsleep &&
      control_->courier.compare_exchange_strong(state, spool::CourierState::kBusy)) {
    control_.WakeCourier();
  }
  const int64_t now = spool::CoarseMillis();
  if (state != spool::CourierState::kAbsent && now < check_at_) return;
  check_at_ = now + kCourierCheckMillis;
  const bool is_unwatched = !has_warned_ && now >= watch_at_;
  const bool is_watching = EnsureCourier(control_, delivery_, is_unwatched);
  WarnOfOutage();
  if (!is_unwatched || has_warned_ || control_->daemon == spool::DaemonState::kUp) return;
  watch_at_ = now + spool::kWatchMillis;
  if (!is_watching) WatchDelivery(control_, delivery_);
}

void SpoolWriter::WarnOfOutage(bool is_last_chance) {
  if (!has_warned_ && (is_last_chance || spool::IsOutageSince(control_, first_progress_)))
    has_warned_ = spool::WarnOfOutage(control_, spool::Audience(), is_last_chance);
}

SpoolWriter::Pending SpoolWriter::Snapshot() const {
  Pending pending;
  for (const auto& each : undelivered_) pending.segments.emplace_back(each, each->writer.end());
  if (segment_) pending.segments.emplace_back(segment_, segment_->writer.end());
  for (const auto& [slot, counter] : counted_) pending.counters.push_back(counter);
  return pending;
}

bool SpoolWriter::IsPending(Pending& pending) {
  std::erase_if(pending.segments, [&](const auto& target) {
    const bool delivered = target.first->writer.header().delivered >= target.second;
    if (delivered) NoteRefusals(*target.first);
    return delivered;
  });
  std::erase_if(pending.counters, [&](const spool::CounterId& id) {
    const Counter counter = counters_->Read(id);
    if (counter.is_waiting()) return false;
    const auto known = counted_.find(id.slot);
    if (known != counted_.end() && known->second.generation == id.generation) {
      has_loss_ |= counter.phase == spool::Counters::Phase::kLost;
      counted_.erase(known);
    }
    return true;
  });
  return !pending.segments.empty() || !pending.counters.empty();
}

}  // namespace treefall::agent
