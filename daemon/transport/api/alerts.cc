// The route that says whether each alert rule works.
#include "analysis/render/common/report_fields.h"
#include "daemon/transport/api/api.h"

namespace treefall::api {

absl::Status ListAlerts(Call& call) {
  JsonWriter& json = call.json.BeginObject().Key("alerts").BeginArray();
  for (const auto& [key, alert] : call.services.metrics.alerts.List()) {
    json.BeginObject().Key("name").Text(alert.name).Key("channel").Text(alert.channel);
    json.Key("waiting").Number(alert.waiting).Key("failure");
    if (alert.IsFailing()) {
      json.BeginObject().Key("since").Text(FormatTimestamp(alert.since_unix_nanos));
      json.Key("cause").Text(alert.cause).Key("dropped").Number(alert.dropped).EndObject();
    } else {
      json.Null();
    }
    json.EndObject();
  }
  json.EndArray().EndObject();
  return absl::OkStatus();
}

}  // namespace treefall::api
