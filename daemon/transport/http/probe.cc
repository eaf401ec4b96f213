#include "daemon/transport/http/probe.h"

#include <curl/curl.h>

#include <memory>

namespace treefall {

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
  // The certificate is for the daemon's public name, and the probe sends no secret.
  for (const CURLoption off : {CURLOPT_SSL_VERIFYPEER, CURLOPT_SSL_VERIFYHOST})
    curl_easy_setopt(curl.get(), off, 0L);
  const CURLcode code = curl_easy_perform(curl.get());
  return code == CURLE_OK ? absl::OkStatus()
                          : absl::UnavailableError(url + ": " + curl_easy_strerror(code));
}

}  // namespace treefall
