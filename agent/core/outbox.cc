#include "agent/core/outbox.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <utility>

#include "agent/core/launch.h"
#include "agent/spool/outage.h"

namespace treefall::agent {
namespace {

constexpr int64_t kCheckIntervalMillis = 250;
constexpr int64_t kRetryMillis = 20;
constexpr int64_t kNotifyIntervalMillis = 250;

}  // namespace

void Outbox::Configure(const Delivery& delivery) {
  Refresh();
  if (std::exchange(delivery_, delivery) != delivery) ResetPlaces();
  ResumeDelivery(delivery_);
}

void Outbox::Refresh() {
  if (const pid_t pid = getpid(); std::exchange(pid_, pid) != pid) {
    places_.clear();  // The parent process keeps using their segments.
    retired_.clear();
    lost_ = false;
  }
  if (const uid_t user = geteuid(); std::exchange(user_, user) != user) ResetPlaces();
}

void Outbox::ResetPlaces() {
  for (Place& place : places_) Retire(place);
  places_.clear();
}

void Outbox::Retire(Place& place) {
  if (!place.writer) return;
  place.writer->CloseSegment();
  retired_.push_back(std::move(place.writer));
  std::erase_if(retired_, [&](const std::shared_ptr<SpoolWriter>& writer) {
    SpoolWriter::Pending pending = writer->Snapshot();
    return !IsPending(*writer, pending);
  });
}

Outcome Outbox::Append(const EncodedReport& report) {
  if (places_.empty()) {
    for (std::string& folder : spool::SpoolPaths(delivery_.spool, delivery_.destination))
      places_.push_back({std::move(folder)});
  }
  const Place* to_blame = &places_.front();
  for (Place& place : places_) {
    const Outcome outcome = AppendIn(place, report);
    if (outcome == Outcome::kCounted) WarnOfNoRoom(place, outcome);
    if (outcome != Outcome::kDropped) return outcome;
    if (place.error == EDQUOT || place.error == EMFILE) {
      to_blame = &place;
      break;
    }
  }
  lost_ = true;
  const auto opened =
      std::ranges::find_if(places_, [](const Place& place) { return place.writer != nullptr; });
  if (opened != places_.end()) {
    ++opened->writer->control()->lost;
    opened->writer->NotifyCourier();
  }
  WarnOfNoRoom(*to_blame, Outcome::kDropped);
  return Outcome::kDropped;
}

Outcome Outbox::AppendIn(Place& place, const EncodedReport& report) {
  // The second attempt is for a spool that was deleted since the last check.
  for (int attempt = 0; attempt < 2; ++attempt) {
    if (const int64_t now = spool::CoarseMillis(); now >= place.check_at || attempt > 0) {
      if (place.writer && place.writer->control().IsDeleted()) Retire(place);
      if (!place.writer) {
        place.error = RetryWithFreeDescriptors([&] {
          place.writer = SpoolWriter::Open(place.folder, delivery_);
          return place.writer ? 0 : errno;
        });
      }
      place.check_at = now + (place.writer ? kCheckIntervalMillis : kRetryMillis);
    }
    if (!place.writer) break;
    const Outcome outcome = place.writer->Add(report);
    place.error = place.writer->error();
    if (outcome != Outcome::kDropped || place.error != ENOENT) return outcome;
  }
  return Outcome::kDropped;
}

void Outbox::WarnOfNoRoom(const Place& place, Outcome outcome) {
  const bool is_full = outcome == Outcome::kCounted || place.error == EDQUOT;
  if (std::exchange(is_full ? warned_of_limit_ : warned_of_disk_, true)) return;
  if (is_full) {
    const std::string cause =
        place.error == EDQUOT ? "" : std::string(" (") + std::strerror(place.error) + ")";
    spool::Warn("the spool " + place.folder + " is full" + cause +
                ", so repeats are counted instead of kept, and a report that finds no room is " +
                "dropped; is the daemon at " + delivery_.destination.server + " up?");
  } else {
    spool::Warn(std::string("no folder can take reports (") + std::strerror(place.error) +
                "), so they are dropped; set TREEFALL_SPOOL to a writable folder");
  }
}

bool Outbox::IsPending(SpoolWriter& writer, SpoolWriter::Pending& pending) {
  const bool is_pending = writer.IsPending(pending);
  const bool is_deleted = is_pending && writer.control().IsDeleted();
  lost_ |= writer.TakeLoss() || is_deleted;
  return is_pending && !is_deleted;
}

std::vector<std::shared_ptr<SpoolWriter>> Outbox::Writers() const {
  std::vector<std::shared_ptr<SpoolWriter>> writers = retired_;
  for (const Place& place : places_) {
    if (place.writer) writers.push_back(place.writer);
  }
  return writers;
}

void Outbox::FlushAtExit() {
  Refresh();
  const int64_t deadline = spool::CoarseMillis() + spool::kExitWaitMillis;
  for (const std::shared_ptr<SpoolWriter>& writer : Writers()) {
    SpoolWriter::Pending pending = writer->Snapshot();
    const auto is_pending = [&] {
      if (!IsPending(*writer, pending)) return false;
      EnsureCourier(writer->control(), writer->delivery());
      return true;
    };
    if (AwaitAtExit(writer->control(), writer->delivery().destination, deadline, is_pending))
      writer->WarnOfOutage(/*is_last_chance=*/true);
  }
}

Outbox::Flush::Flush(Outbox& outbox) : outbox_(outbox) {
  outbox.Refresh();
  for (const auto& writer : outbox.Writers()) targets_.emplace_back(writer, writer->Snapshot());
}

Outbox::Flush::State Outbox::Flush::Check() {
  for (; !targets_.empty(); targets_.pop_back()) {
    auto& [writer, pending] = targets_.back();
    const spool::Control& control = writer->control();
    progress_ = control->progress;
    if (outbox_.IsPending(*writer, pending)) {
      if (const int64_t now = spool::CoarseMillis(); now - notified_at_ >= kNotifyIntervalMillis) {
        notified_at_ = now;
        EnsureCourier(control, writer->delivery());
        control.WakeCourier();
      }
      writer->WarnOfOutage();
      return State::kPending;
    }
    if (!control.IsDeleted()) continue;
    // The loss is reported once.
    std::erase(outbox_.retired_, writer);
    for (Place& place : outbox_.places_) {
      if (place.writer == writer) place = {place.folder};
    }
  }
  return std::exchange(outbox_.lost_, false) ? State::kLost : State::kStored;
}

void Outbox::Flush::Sleep(int64_t max_millis) const {
  targets_.back().first->control().AwaitProgress(progress_,
                                                 std::min(max_millis, kNotifyIntervalMillis));
}

}  // namespace treefall::agent
