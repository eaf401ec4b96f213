#include <curl/curl.h>

#include <cstdlib>
#include <memory>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "storage/clickhouse/db/cluster.h"
#include "storage/model/cancellation.h"

namespace treefall::clickhouse {
namespace {

constexpr long kConnectSeconds = 2;
// ClickHouse closes a connection that has been idle for three seconds.
constexpr long kIdleSeconds = 1;
constexpr size_t kMaxIdleConnections = 16;
constexpr size_t kMaxErrorBytes = 600;

Reply ParseError(const std::string& body, long status) {
  const size_t code = body.find("Code: ");
  if (code == std::string::npos) {
    return {Reply::Kind::kUnreachable,
            absl::StrCat("it answered HTTP ", status, "; the URL needs ClickHouse's HTTP port")};
  }
  const std::string text = body.substr(code, kMaxErrorBytes);
  const size_t cause_at = text.find("Exception: ");
  const std::string cause = text.substr(cause_at == std::string::npos ? 0 : cause_at + 11);
  return {
      Reply::Kind::kRefused,
      absl::Utf8SafeCEscape(absl::StripAsciiWhitespace(cause.substr(0, cause.find(", e.what()")))),
      static_cast<int>(std::strtol(text.c_str() + 6, nullptr, 10))};
}

}  // namespace

HttpClient::HttpClient(const std::string& address, const ClickHouseOptions& options)
    : url_(absl::StrCat(options.uses_tls ? "https://" : "http://", address, "/?")),
      options_(options) {
  [[maybe_unused]] static const CURLcode prepared = curl_global_init(CURL_GLOBAL_DEFAULT);
}

HttpClient::~HttpClient() {
  for (CURL* handle : idle_) curl_easy_cleanup(handle);
}

void* HttpClient::TakeHandle() {
  if (const std::lock_guard lock(mutex_); !idle_.empty()) {
    CURL* handle = idle_.back();
    idle_.pop_back();
    return handle;
  }
  static curl_slist* const headers = curl_slist_append(curl_slist_append(nullptr, "Expect:"),
                                                       "Content-Type: application/octet-stream");
  CURL* handle = curl_easy_init();
  curl_easy_setopt(handle, CURLOPT_HTTPHEADER, headers);
  curl_easy_setopt(handle, CURLOPT_PROXY, "");
  curl_easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(handle, CURLOPT_CONNECTTIMEOUT, kConnectSeconds);
  curl_easy_setopt(handle, CURLOPT_MAXAGE_CONN, kIdleSeconds);
  curl_easy_setopt(handle, CURLOPT_USERNAME, options_.user.c_str());
  curl_easy_setopt(handle, CURLOPT_PASSWORD, options_.password.c_str());
  if (!options_.ca_certificates.empty()) {
    curl_blob pem{const_cast<char*>(options_.ca_certificates.data()),
                  options_.ca_certificates.size(), CURL_BLOB_COPY};
    curl_easy_setopt(handle, CURLOPT_CAINFO_BLOB, &pem);
    curl_easy_setopt(handle, CURLOPT_CAPATH, nullptr);
  }
  curl_easy_setopt(
      handle, CURLOPT_XFERINFOFUNCTION, +[](void*, curl_off_t, curl_off_t, curl_off_t, curl_off_t) {
        return CancellationScope::IsCancelled() ? 1 : 0;
      });
  curl_easy_setopt(
      handle, CURLOPT_WRITEFUNCTION, +[](char* bytes, size_t, size_t size, void* body) {
        static_cast<std::string*>(body)->append(bytes, size);
        return size;
      });
  return handle;
}

Reply HttpClient::Post(const std::string& parameters, std::string_view body,
                       std::chrono::seconds timeout, bool is_cancellable, bool may_retry) {
  std::unique_ptr<CURL, void (*)(CURL*)> owned(TakeHandle(), curl_easy_cleanup);
  CURL* handle = owned.get();
  std::string answer;
  curl_easy_setopt(handle, CURLOPT_URL, (url_ + parameters).c_str());
  curl_easy_setopt(handle, CURLOPT_POSTFIELDSIZE_LARGE, static_cast<curl_off_t>(body.size()));
  curl_easy_setopt(handle, CURLOPT_POSTFIELDS, body.empty() ? "" : body.data());
  curl_easy_setopt(handle, CURLOPT_WRITEDATA, &answer);
  curl_easy_setopt(handle, CURLOPT_TIMEOUT, static_cast<long>(timeout.count()));
  curl_easy_setopt(handle, CURLOPT_NOPROGRESS, is_cancellable ? 0L : 1L);
  // libcurl resends a request if a reused connection dies without answering, so use a new one.
  curl_easy_setopt(handle, CURLOPT_FRESH_CONNECT, may_retry ? 0L : 1L);
  curl_easy_setopt(handle, CURLOPT_FORBID_REUSE, may_retry ? 0L : 1L);
  const CURLcode result = curl_easy_perform(handle);
  if (result == CURLE_ABORTED_BY_CALLBACK) return {Reply::Kind::kCancelled};
  if (result != CURLE_OK) return {Reply::Kind::kUnreachable, curl_easy_strerror(result)};
  long status = 0;
  curl_easy_getinfo(handle, CURLINFO_RESPONSE_CODE, &status);
  if (status != 200) return ParseError(answer, status);
  if (const std::lock_guard lock(mutex_); idle_.size() < kMaxIdleConnections) {
    idle_.push_back(owned.release());
  }
  return {Reply::Kind::kOk, std::move(answer)};
}

std::string UrlEncoded(std::string_view text) {
  const std::unique_ptr<char, void (*)(void*)> encoded(
      curl_easy_escape(nullptr, text.data(), static_cast<int>(text.size())), curl_free);
  return encoded.get();
}

}  // namespace treefall::clickhouse
