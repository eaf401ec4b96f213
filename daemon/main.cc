#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <climits>
#include <csignal>
#include <cstdio>

#include "common/status_macros.h"
#include "daemon/config/data_folder.h"
#include "daemon/config/flags.h"
#include "daemon/migration/migration.h"
#include "daemon/service/alerts/alerter.h"
#include "daemon/service/retention/background_jobs.h"
#include "daemon/transport/grpc/grpc_server.h"
#include "daemon/transport/http/guards.h"
#include "daemon/transport/http/http_server.h"
#include "daemon/transport/http/probe.h"
#include "daemon/transport/routes.h"
#include "storage/clickhouse/clickhouse_store.h"
#include "storage/sqlite/sqlite_store.h"

namespace treefall {
namespace {

void SetUpProcess(const DaemonSettings& settings) {
  spdlog::set_default_logger(spdlog::stderr_logger_mt("treefalld"));
  spdlog::set_pattern("%Y-%m-%dT%H:%M:%S.%eZ %l %v", spdlog::pattern_time_type::utc);
  spdlog::set_level(spdlog::level::from_str(settings.log_level));
  umask(077);
  // A closed pipe and a limit on file size are errors to handle, not reasons to die.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  // Each host of a fleet holds a connection, and the usual soft limit is 1,024.
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
}

// Call it before any thread starts, so that all inherit the mask and only sigwait sees them.
sigset_t BlockStopSignals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  sigaddset(&signals, SIGINT);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return signals;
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
    spdlog::warn("{} is beyond loopback, and there is no access control until a token is made",
                 address.Text());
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

absl::StatusOr<std::unique_ptr<Store>> OpenStore(const DaemonSettings& settings, Metrics& metrics) {
  const auto on_commit = [&](double seconds) { metrics.commit.Observe(seconds); };
  if (settings.cluster.hosts.empty())
    return OpenSqliteStore(settings.database, {.on_commit = on_commit});
  ClickHouseOptions options = settings.cluster;
  options.on_commit = on_commit;
  return ClickHouseStore::Open(std::move(options));
}

std::string NameOfStore(const DaemonSettings& settings) {
  const ClickHouseOptions& options = settings.cluster;
  return options.hosts.empty()
             ? settings.database.string()
             : "the database " + options.database + " of the cluster " + options.cluster;
}

// Returns once a signal has stopped it. The servers drain as they go out of scope.
absl::Status Serve(const DaemonSettings& settings) {
  const sigset_t stop_signals = BlockStopSignals();
  std::unique_ptr<DataFolderLock> lock;
  if (settings.cluster.hosts.empty()) {
    TREEFALL_ASSIGN(lock, DataFolderLock::Take(settings.data));
  }
  Metrics metrics;
  TREEFALL_ASSIGN(const auto store, OpenStore(settings, metrics));
  TREEFALL_ASSIGN(const auto access, Access::Load(*store, settings.admin_token));
  for (const Address& address : {settings.grpc, settings.http})
    TREEFALL_TRY(CheckExposure(address, settings, *access));
  TREEFALL_ASSIGN(const auto alerter, alerts::Alerter::Create(settings.alerts, *store, metrics));
  OnceCache texts(settings.text_cache_bytes);
  Pipeline pipeline(*store, texts, metrics, settings.pipeline);
  const Queries queries(*store, texts);
  const Insights insights(*store);
  const Triage triage(*store);
  Projects projects(*store, *access, pipeline);
  Admission admission(settings.ingest_memory_bytes, settings.max_request_bytes, metrics);
  Readiness readiness;
  const Services services{pipeline, queries,   insights, triage,   projects,
                          *access,  admission, metrics,  readiness};
  const Certificate& certificate = settings.certificate;
  TREEFALL_ASSIGN(const auto grpc, GrpcServer::Start(settings.grpc, certificate,
                                                     settings.max_request_bytes, services));
  Site site{grpc->address().Text(), settings.public_url, settings.allowed_hosts,
            !certificate.empty()};
  site.host_names.push_back(HostName());
  const auto route = [&](const HttpRequest& request) { return Route(request, services, site); };
  const auto identify = [&](const HttpRequest& head) { return SenderOf(head, *access); };
  TREEFALL_ASSIGN(const auto http, HttpServer::Start(settings.http, certificate,
                                                     settings.max_request_bytes, route, identify));
  const std::string url = site.public_url.empty()
                              ? (site.has_tls ? "https://" : "http://") + http->address().Text()
                              : site.public_url;
  projects.SetSite(url);
  alerter->Start(url);
  const std::jthread keeper = StartKeeper(*store, settings.retention, metrics);
  const std::jthread follower = StartFollower(*store, *access, projects, readiness);

  spdlog::info("treefalld {} keeps reports in {}", TREEFALL_VERSION, NameOfStore(settings));
  std::printf("treefalld ready grpc=%s http=%s\n", grpc->address().Text().c_str(),
              http->address().Text().c_str());
  std::fflush(stdout);

  int signal = 0;
  sigwait(&stop_signals, &signal);
  spdlog::info("stopping on {}", signal == SIGTERM ? "SIGTERM" : "SIGINT");
  return absl::OkStatus();
}

absl::Status Run(const DaemonSettings& settings) {
  if (settings.is_probe) return Probe(settings);
  if (!settings.migrate_from.empty()) return Migrate(settings.migrate_from, settings.cluster);
  return Serve(settings);
}

int Fail(const absl::Status& status, int exit_status) {
  std::fprintf(stderr, "treefalld: %s\n", std::string(status.message()).c_str());
  return exit_status;
}

}  // namespace
}  // namespace treefall

int main(int argc, char** argv) {
  const auto settings = treefall::ReadFlags(argc, argv);
  if (!settings.ok()) return treefall::Fail(settings.status(), 2);
  if (!settings->has_value()) return 0;
  treefall::SetUpProcess(**settings);
  const absl::Status status = treefall::Run(**settings);
  return status.ok() ? 0 : treefall::Fail(status, 1);
}
