#include "agent/spool/summary.h"

#include "agent/spool/control.h"
#include "agent/spool/counters.h"
#include "agent/spool/paths.h"
#include "agent/spool/segment.h"

namespace treefall::spool {

std::optional<Summary> Summarize(const std::string& folder) {
  if (!IsPrivateFolder(folder)) return std::nullopt;
  Summary summary{.bytes = UsageOf(folder).bytes};
  if (const std::optional<Control> control = Control::Open(folder)) {
    summary.lost = (*control)->lost;
    summary.has_courier = control->HasCourier();
    const DaemonState state = (*control)->daemon;
    if (state != DaemonState::kPresumedUp && state != DaemonState::kUp)
      summary.cause = control->Cause();
  }
  if (const std::optional<Counters> counters = Counters::Open(folder)) {
    for (const Counters::Counter& counter : counters->Waiting()) summary.repeats += counter.repeats;
  }
  for (const std::string& path : SegmentsOf(folder)) {
    const std::optional<SegmentReader> segment = SegmentReader::Open(path);
    if (!segment) continue;
    for (uint64_t at = segment->delivered();
         const auto found = segment->Next(at, segment->end());) {
      at = found->end;
      summary.reports += found->record.kind == RecordKind::kReport ? 1 : 0;
    }
  }
  return summary;
}

}  // namespace treefall::spool
