// treefalld: reads the settings, and serves or does the one task that they name.
#include <curl/curl.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <csignal>
#include <cstdio>

#include "common/clock.h"
#include "common/status_macros.h"
#include "daemon/config/settings.h"
#include "daemon/migration/migration.h"
#include "daemon/migration/salvage.h"
#include "daemon/server/open_store.h"
#include "daemon/server/serve.h"
#include "daemon/server/signals.h"
#include "daemon/service/query/parser.h"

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
  // Each host of a fleet holds a connection, and the usual soft limit on open files is 1,024.
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
}

// Checks whether a daemon with these settings answers on this host. It is the health check of the
// container image, which has no other tool.
absl::Status Probe(const DaemonSettings& settings) {
  Address address = settings.http;
  if (address.ip == "0.0.0.0") address.ip = "127.0.0.1";
  if (address.ip == "::") address.ip = "::1";
  const std::string url =
      (settings.certificate.empty() ? "http://" : "https://") + address.Text() + "/healthz";
  const std::unique_ptr<CURL, void (*)(CURL*)> curl(curl_easy_init(), curl_easy_cleanup);
  curl_easy_setopt(curl.get(), CURLOPT_URL, url.c_str());
  curl_easy_setopt(curl.get(), CURLOPT_PROXY, "");
  for (const CURLoption on : {CURLOPT_NOBODY, CURLOPT_FAILONERROR})
    curl_easy_setopt(curl.get(), on, 1L);
  curl_easy_setopt(curl.get(), CURLOPT_TIMEOUT, 5L);
  // Skip verification: the certificate is for the public name, and the probe sends no secret.
  for (const CURLoption off : {CURLOPT_SSL_VERIFYPEER, CURLOPT_SSL_VERIFYHOST})
    curl_easy_setopt(curl.get(), off, 0L);
  const CURLcode code = curl_easy_perform(curl.get());
  return code == CURLE_OK ? absl::OkStatus()
                          : absl::UnavailableError(url + ": " + curl_easy_strerror(code));
}

absl::Status Run(const DaemonSettings& settings, const SettingsLoader& reload) {
  if (settings.is_probe) return Probe(settings);
  if (settings.is_check) return CheckDatabase(settings.database);
  if (!settings.salvage_to.empty()) return SalvageDatabase(settings.database, settings.salvage_to);
  if (settings.migrate_from.empty()) return Serve(settings, reload);
  TREEFALL_ASSIGN(const ClickHouseOptions cluster, ClickHouseOptionsOf(settings));
  return Migrate(settings.migrate_from, cluster);
}

absl::Status CheckClickHouseUrl(const std::string& url) {
  ClickHouseOptions ignored;
  return ParseClickHouseUrl(url, ignored);
}

absl::Status CheckQuery(const std::string& query) {
  return ParseQuery(query, NowUnixNanos()).status();
}

int Fail(const absl::Status& status, int exit_status) {
  std::fprintf(stderr, "treefalld: %s\n", std::string(status.message()).c_str());
  return exit_status;
}

}  // namespace
}  // namespace treefall

int main(int argc, char** argv) {
  treefall::BlockReloadSignal();
  const treefall::SettingsLoader load = [&] {
    return treefall::ReadSettings(argc, argv, {treefall::CheckClickHouseUrl, treefall::CheckQuery});
  };
  const auto settings = load();
  if (!settings.ok()) return treefall::Fail(settings.status(), 2);
  if (!settings->has_value()) return 0;
  treefall::SetUpProcess(**settings);
  const absl::Status status = treefall::Run(**settings, load);
  return status.ok() ? 0 : treefall::Fail(status, 1);
}
