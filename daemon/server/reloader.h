// Applies changed settings to a running daemon.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "daemon/config/settings.h"
#include "daemon/service/alerts/alerter.h"
#include "daemon/service/services.h"
#include "daemon/transport/grpc/grpc_server.h"
#include "daemon/transport/http/http_server.h"
#include "storage/store.h"

namespace treefall {

Rates RatesOf(const DaemonSettings& settings);

// Not thread-safe.
class Reloader {
 public:
  // They must outlive the Reloader.
  struct Parts {
    Store& store;
    const Services& services;
    GrpcServer& grpc;
    HttpServer& http;
    std::unique_ptr<alerts::Alerter>& alerter;
  };

  // `settings` are those that the daemon started with. `base_url` is for the links in alerts.
  Reloader(const DaemonSettings& settings, std::string base_url, Parts parts)
      : initial_(settings), current_(settings), base_url_(std::move(base_url)), parts_(parts) {}

  // Applies the certificate, the admin token, the quotas, the log level and the alerts, and logs
  // the other settings that differ. After an error, the daemon has its old settings.
  absl::Status Apply(const DaemonSettings& settings);

  // Starts the alerts if they are not running, as after a reload while the store was unavailable.
  void ResumeAlerts();

 private:
  absl::Status SetCertificate(const Certificate& certificate);

  const DaemonSettings initial_;
  DaemonSettings current_;
  const std::string base_url_;
  const Parts parts_;
};

}  // namespace treefall
