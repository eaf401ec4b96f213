// Applies changed settings to a running daemon.
#pragma once

#include "daemon/config/settings.h"
#include "daemon/service/alerts/alerter.h"
#include "daemon/service/services.h"
#include "daemon/transport/grpc/grpc_server.h"
#include "daemon/transport/http/http_server.h"

namespace treefall {

Rates RatesOf(const DaemonSettings& settings);

// Not thread-safe.
class Reloader {
 public:
  // They must outlive the Reloader.
  struct Parts {
    const Services& services;
    GrpcServer& grpc;
    HttpServer& http;
    alerts::Alerter& alerter;
  };

  // `settings` are those that the daemon started with.
  Reloader(const DaemonSettings& settings, Parts parts)
      : initial_(settings), current_(settings), parts_(parts) {}

  // Applies the certificate, the admin token, the quotas, the log level and the alerts, and logs
  // the other settings that differ. After an error, the daemon has its old settings.
  absl::Status Apply(const DaemonSettings& settings);

 private:
  absl::Status SetCertificate(const Certificate& certificate);

  const DaemonSettings initial_;
  DaemonSettings current_;
  const Parts parts_;
};

}  // namespace treefall
