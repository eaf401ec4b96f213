// Sends the reports of a backlog, and decides which to retry and which to drop.
#pragma once

#include <map>
#include <string>

#include "agent/channel/channel.h"
#include "agent/courier/backlog.h"
#include "agent/courier/report_batch.h"
#include "agent/courier/uplink.h"
#include "agent/spool/control.h"

namespace treefall::courier {

// The constructor's references must outlive the Sender.
class Sender {
 public:
  Sender(const spool::Control& control, std::string project, Uplink& uplink)
      : control_(control), project_(std::move(project)), uplink_(uplink) {}

  // Whether some lost reports have not yet been counted at the daemon.
  bool HasLosses() const { return control_->lost != control_->lost_delivered; }

  // Sends one batch, which may be empty, and the count of lost reports. Ok means progress, so call
  // it again at once. It never returns kBadRequest or kBlocked: it halves the batch until it finds
  // the report at fault, and drops only that one, and only for kBadRequest.
  CallResult SendSome(Backlog& backlog);

 private:
  static constexpr size_t kMaxReports = 4096;

  CallResult Exchange(ReportBatch& batch, v1::IngestResponse* response);
  CallResult SendSources(ReportBatch& batch, const v1::IngestResponse& response);
  CallResult Call(v1::IngestRequest& request, v1::IngestResponse* response);

  const spool::Control& control_;
  const std::string project_;
  Uplink& uplink_;
  NativeSymbolizer names_;
  size_t budget_bytes_ = kRequestBudgetBytes;
  // The hashes of sources that could not be sent, and when each may be tried again.
  std::map<std::string, int64_t> refused_sources_;
};

}  // namespace treefall::courier
