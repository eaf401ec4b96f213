#include "daemon/server/reloader.h"

#include <spdlog/spdlog.h>

#include <set>

#include "absl/strings/str_join.h"
#include "common/status_macros.h"

namespace treefall {
namespace {

// The names of the settings that differ, and that only a restart applies.
std::set<std::string> NeedingRestart(DaemonSettings before, DaemonSettings after) {
  std::set<std::string> names;
  for (const Setting& setting : AllSettings()) {
    if (before.texts[setting.name] != after.texts[setting.name]) names.insert(setting.name);
  }
  // The contents of a file can change while its name stays.
  if (before.clickhouse_password != after.clickhouse_password) names.insert("clickhouse-password");
  if (before.clickhouse_ca != after.clickhouse_ca) names.insert("clickhouse-ca");
  for (const char* name : {"admin-token", "admin-token-file", "quota", "log-level"})
    names.erase(name);
  if (before.certificate.empty() == after.certificate.empty()) {
    for (const char* name : {"tls-cert", "tls-key"}) names.erase(name);
  }
  return names;
}

}  // namespace

Rates RatesOf(const DaemonSettings& settings) {
  Rates rates;
  for (const auto& [project, quota] : settings.quotas)
    rates[project] = {quota.reports, quota.seconds};
  return rates;
}

absl::Status Reloader::Apply(const DaemonSettings& settings) {
  absl::Status status = SetCertificate(settings.certificate);
  if (status.ok() && settings.admin_token != current_.admin_token)
    status = parts_.services.access.SetAdminToken(settings.admin_token);
  if (!status.ok()) {
    SetCertificate(current_.certificate).IgnoreError();
    return status;
  }
  current_ = settings;
  parts_.services.pipeline.SetQuotas(RatesOf(settings));
  parts_.alerter.SetRules(settings.alerts);
  if (const auto names = NeedingRestart(initial_, settings); !names.empty())
    spdlog::warn("restart the daemon to apply the change to {}", absl::StrJoin(names, ", "));
  spdlog::set_level(spdlog::level::from_str(settings.log_level));
  spdlog::info("reloaded the settings");
  return absl::OkStatus();
}

absl::Status Reloader::SetCertificate(const Certificate& certificate) {
  if (initial_.certificate.empty() || certificate.empty()) return absl::OkStatus();
  // Only the HTTP server tells whether OpenSSL accepts the certificate.
  TREEFALL_TRY(parts_.http.SetCertificate(certificate));
  parts_.grpc.SetCertificate(certificate);
  return absl::OkStatus();
}

}  // namespace treefall
