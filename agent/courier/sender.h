#pragma once

#include <string>

#include "agent/courier/backlog.h"
#include "agent/courier/parcel.h"
#include "agent/courier/uplink.h"
#include "agent/spool/control.h"

namespace treefall::courier {

// Moves a backlog to a daemon, a parcel at a time. Its arguments must outlive it.
class Sender {
 public:
  Sender(const spool::Control& control, std::string project, Uplink& uplink)
      : control_(control), project_(std::move(project)), uplink_(uplink) {}

  // Whether the daemon has yet to hear of some lost reports.
  bool HasLosses() const { return control_->lost != control_->lost_delivered; }

  // Sends one parcel, which may be empty, and the count of lost reports. Ok means progress: call it
  // again at once. Never kBadRequest: it finds the report at fault, and drops that alone.
  CallResult SendSome(Backlog& backlog);

 private:
  static constexpr size_t kMaxReports = 4096;

  CallResult Exchange(Parcel& parcel, v1::IngestResponse* response);
  CallResult SendSources(Parcel& parcel, const v1::IngestResponse& asking);
  CallResult Call(v1::IngestRequest& request, v1::IngestResponse* response);

  const spool::Control& control_;
  const std::string project_;
  Uplink& uplink_;
  NativeNames names_;
  size_t max_reports_ = kMaxReports;
};

}  // namespace treefall::courier
