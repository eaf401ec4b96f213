#include "daemon/server/serve.h"

#include <spdlog/spdlog.h>
#include <unistd.h>

#include <climits>
#include <csignal>
#include <cstdio>
#include <thread>

#include "common/exceptions.h"
#include "common/status_macros.h"
#include "daemon/server/open_store.h"
#include "daemon/server/reloader.h"
#include "daemon/server/signals.h"
#include "daemon/service/alerts/alerter.h"
#include "daemon/service/reanalysis.h"
#include "daemon/service/retention/background_jobs.h"
#include "daemon/transport/grpc/grpc_server.h"
#include "daemon/transport/routes.h"

namespace treefall {
namespace {

void WarnOfNoAccessControl(const std::string& address) {
  spdlog::warn(
      "{} is beyond loopback, and there is no access control until a token is made: whoever "
      "reaches it can read and delete every report; run `treefall token create --role admin`",
      address);
}

absl::Status CheckExposure(const Address& address, const DaemonSettings& settings,
                           const Access& access) {
  if (address.IsLoopback()) return absl::OkStatus();
  if (access.IsOpen() && !settings.is_insecure) {
    return absl::FailedPreconditionError(
        address.Text() +
        " is beyond loopback, and with no token whoever reaches it could read and delete every "
        "report. "
        "Make the first token in one of these ways:\n"
        "  - start on loopback, and run `treefall token create --role admin`\n"
        "  - put a long random text in TREEFALLD_ADMIN_TOKEN, or in a file named by "
        "--admin-token-file\n"
        "Or give --insecure, on a network that you trust.");
  }
  if (access.IsOpen()) {
    WarnOfNoAccessControl(address.Text());
  } else if (settings.certificate.empty()) {
    spdlog::warn(
        "{} is beyond loopback with no TLS, so tokens and reports cross the network as "
        "they are; give --tls-cert and --tls-key, unless a proxy has TLS",
        address.Text());
  }
  return absl::OkStatus();
}

std::string HostName() {
  char name[HOST_NAME_MAX + 1] = {};
  gethostname(name, HOST_NAME_MAX);
  return HostOf(name);
}

PipelineOptions PipelineOptionsOf(const DaemonSettings& settings) {
  PipelineOptions options;
  options.limits = {.max_exceptions = settings.max_exceptions,
                    .max_frames = settings.max_frames,
                    .max_message_bytes = settings.max_message_bytes,
                    .max_local_bytes = settings.max_local_bytes,
                    .max_source_bytes = settings.max_source_bytes};
  options.cache_bytes = settings.cache_bytes;
  options.max_upload_bytes = settings.max_upload_bytes > 0 ? settings.max_upload_bytes : INT64_MAX;
  options.max_json_depth = settings.max_json_depth;
  options.secrets = settings.secrets;
  options.not_secrets = settings.not_secrets;
  options.quotas = RatesOf(settings);
  return options;
}

// Returns the signal that asked the daemon to stop.
int ReloadUntilStopped(const SettingsLoader& load, Reloader& reloader) {
  for (;;) {
    const int signal = AwaitSignal();
    if (signal != SIGHUP) return signal;
    const absl::Status status = CatchExceptions([&]() -> absl::Status {
      TREEFALL_ASSIGN(const std::optional<DaemonSettings> settings, load());
      return settings ? reloader.Apply(*settings) : absl::OkStatus();
    });
    if (!status.ok())
      spdlog::error("cannot reload, so the old settings stay: {}", std::string(status.message()));
  }
}

}  // namespace

absl::Status Serve(const DaemonSettings& settings, const SettingsLoader& reload) {
  BlockStopSignals();
  Metrics metrics;
  TREEFALL_ASSIGN(const OpenedStore opened, OpenStore(settings, metrics));
  const std::unique_ptr<Store>& store = opened.store;
  TREEFALL_ASSIGN(const auto access, Access::Load(*store, settings.admin_token));
  for (const Address& address : {settings.grpc, settings.http})
    TREEFALL_TRY(CheckExposure(address, settings, *access));
  if (!settings.public_url.empty() && !IsLoopbackHost(HostOf(settings.public_url)) &&
      access->IsOpen()) {
    WarnOfNoAccessControl("the public-url " + settings.public_url);
  }
  TREEFALL_ASSIGN(const auto alerter, alerts::Alerter::Create(settings.alerts, *store, metrics));
  LoadingCache texts(settings.text_cache_bytes);
  Pipeline pipeline(*store, texts, metrics, PipelineOptionsOf(settings));
  const Queries queries(*store, texts);
  const Insights insights(*store);
  RulesEditor rules_editor(*store, pipeline);
  const Triage triage(*store, rules_editor);
  Projects projects(*store, *access, pipeline);
  Admission admission(settings.ingest_memory_bytes, settings.max_request_bytes, metrics);
  Readiness readiness;
  const Services services{pipeline, queries,   insights, triage,   projects,
                          *access,  admission, metrics,  readiness};
  const Certificate& certificate = settings.certificate;
  TREEFALL_ASSIGN(const auto grpc, GrpcServer::Start(settings.grpc, certificate,
                                                     settings.max_request_bytes, services));
  api::Site site{grpc->address().Text(), settings.public_url, settings.allowed_hosts,
                 !certificate.empty()};
  site.host_names.push_back(HostName());
  const Router router(services, site);
  const HttpLimits limits{settings.max_request_bytes,
                          std::chrono::nanoseconds(settings.http_idle_nanos)};
  TREEFALL_ASSIGN(const auto http, HttpServer::Start(settings.http, certificate, limits, router));
  const std::string url = site.public_url.empty()
                              ? (site.has_tls ? "https://" : "http://") + http->address().Text()
                              : site.public_url;
  projects.SetBaseUrl(url);
  alerter->Start(url);
  const std::jthread retention_job =
      StartRetentionJob(*store, opened.retention, metrics, readiness);
  const std::jthread refresh_job = StartRefreshJob(*store, *access, projects, readiness);
  const std::jthread reanalysis_job = StartReanalysisJob(*store, pipeline);

  spdlog::info("treefalld {} keeps reports in {}", TREEFALL_VERSION, opened.description);
  std::printf("treefalld ready grpc=%s http=%s\n", grpc->address().Text().c_str(),
              http->address().Text().c_str());
  std::fflush(stdout);

  Reloader reloader(settings, {services, *grpc, *http, *alerter});
  const int signal = ReloadUntilStopped(reload, reloader);
  ExitOnNextStopSignal();
  readiness.RecordStopping();
  grpc->FailHealthChecks();
  spdlog::info("stopping on {}", signal == SIGTERM ? "SIGTERM" : "SIGINT");
  std::this_thread::sleep_for(std::chrono::nanoseconds(settings.shutdown_delay_nanos));
  // The ports drain at the same time. The HTTP server's destructor waits for its part.
  http->Drain();
  grpc->Drain();
  return absl::OkStatus();
}

}  // namespace treefall
