#include "agent/channel/curl/http_client.h"

#include <curl/curl.h>
#include <unistd.h>

#include <cctype>
#include <cstdlib>
#include <deque>
#include <string_view>

namespace treefall {
namespace {

using Failure = HttpTransfer::Failure;

constexpr long kConnectTimeoutSeconds = 5;

// A wheel brings Debian's libcurl to systems that keep their CA certificates elsewhere.
const char* SystemCaFile() {
  const char* chosen = std::getenv("SSL_CERT_FILE");
  if (chosen != nullptr && *chosen != '\0') return chosen;
  for (const char* file : {"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt",
                           "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem"}) {
    if (access(file, R_OK) == 0) return file;
  }
  return nullptr;
}

Failure FailureOf(CURLcode code) {
  switch (code) {
    case CURLE_OK:
      return Failure::kNone;
    case CURLE_COULDNT_RESOLVE_HOST:
    case CURLE_COULDNT_RESOLVE_PROXY:
      return Failure::kUnknownHost;
    case CURLE_COULDNT_CONNECT:
      return Failure::kCannotConnect;
    case CURLE_OPERATION_TIMEDOUT:
      return Failure::kConnectTimeout;
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CACERT_BADFILE:
      return Failure::kUntrusted;
    case CURLE_SSL_CONNECT_ERROR:
      return Failure::kNoHandshake;
    case CURLE_UNSUPPORTED_PROTOCOL:
    case CURLE_WEIRD_SERVER_REPLY:
      return Failure::kNotHttp;
    default:
      return Failure::kBroken;
  }
}

size_t TakeHeader(char* data, size_t, size_t size, HttpTransfer* transfer) {
  std::string_view line(data, size);
  line = line.substr(0, line.find_last_not_of(" \t\r\n") + 1);
  if (line.starts_with("HTTP/")) {
    transfer->headers.clear();
    const std::string status(line.substr(line.find(' ') + 1, 3));
    transfer->status = static_cast<int>(std::strtol(status.c_str(), nullptr, 10));
  } else if (const size_t colon = line.find(':'); colon != std::string_view::npos) {
    std::string name(line.substr(0, colon));
    for (char& c : name) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
    transfer->headers[name] =
        line.substr(std::min(line.find_first_not_of(" \t", colon + 1), line.size()));
  }
  return size;
}

size_t TakeBody(char* data, size_t, size_t size, HttpTransfer* transfer) {
  transfer->body.append(data, size);
  return size;
}

class CurlClient final : public HttpClient {
 public:
  explicit CurlClient(std::string ca_certificates) : ca_certificates_(std::move(ca_certificates)) {}
  CurlClient(const CurlClient&) = delete;
  CurlClient& operator=(const CurlClient&) = delete;
  ~CurlClient() override {
    CurlClient::Clear();
    curl_multi_cleanup(multi_);
  }

  void Start(HttpTransfer& transfer) override {
    Running& running = running_.emplace_back(Running{transfer, curl_easy_init()});
    const auto set = [&](CURLoption option, auto value) {
      curl_easy_setopt(running.easy, option, value);
    };
    running.headers = curl_slist_append(nullptr, "Expect:");  // It would cost a round trip.
    for (const std::string& header : transfer.request_headers) {
      curl_slist_append(running.headers, header.c_str());
    }
    set(CURLOPT_URL, transfer.url.c_str());
    set(CURLOPT_HTTPHEADER, running.headers);
    if (transfer.request_body) {
      set(CURLOPT_POSTFIELDS, transfer.request_body->data());
      set(CURLOPT_POSTFIELDSIZE_LARGE, static_cast<curl_off_t>(transfer.request_body->size()));
    }
    set(CURLOPT_HTTP_VERSION, long{CURL_HTTP_VERSION_1_1});
    set(CURLOPT_USERAGENT, "treefall/" TREEFALL_VERSION);
    set(CURLOPT_CONNECTTIMEOUT, kConnectTimeoutSeconds);
    set(CURLOPT_TCP_KEEPALIVE, 1L);
    set(CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L);
    set(CURLOPT_HEADERFUNCTION, TakeHeader);
    set(CURLOPT_HEADERDATA, &transfer);
    set(CURLOPT_WRITEFUNCTION, TakeBody);
    set(CURLOPT_WRITEDATA, &transfer);
    set(CURLOPT_ERRORBUFFER, running.error);
    set(CURLOPT_PRIVATE, &running);
    if (ca_certificates_.empty()) {
      set(CURLOPT_CAINFO, SystemCaFile());
      if (const char* folder = std::getenv("SSL_CERT_DIR")) set(CURLOPT_CAPATH, folder);
    } else {
      curl_blob blob{ca_certificates_.data(), ca_certificates_.size(), CURL_BLOB_NOCOPY};
      set(CURLOPT_CAINFO_BLOB, &blob);
      set(CURLOPT_CAINFO, nullptr);
      set(CURLOPT_CAPATH, nullptr);
    }
    curl_multi_add_handle(multi_, running.easy);
  }

  void Poll(std::chrono::milliseconds timeout) override {
    int count = 0;
    curl_multi_poll(multi_, nullptr, 0, static_cast<int>(timeout.count()), nullptr);
    curl_multi_perform(multi_, &count);
    while (const CURLMsg* message = curl_multi_info_read(multi_, &count)) {
      Running* running = nullptr;
      curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &running);
      Finish(*running, message->data.result);
    }
  }

  void Clear() override {
    for (const Running& running : running_) {
      curl_multi_remove_handle(multi_, running.easy);
      curl_easy_cleanup(running.easy);
      curl_slist_free_all(running.headers);
    }
    running_.clear();
  }

 private:
  struct Running {
    HttpTransfer& transfer;
    CURL* easy;
    curl_slist* headers = nullptr;
    char error[CURL_ERROR_SIZE] = {};
  };

  static void Finish(Running& running, CURLcode code) {
    HttpTransfer& transfer = running.transfer;
    long tunnel_status = 0, os_error = 0;
    curl_easy_getinfo(running.easy, CURLINFO_HTTP_CONNECTCODE, &tunnel_status);
    curl_easy_getinfo(running.easy, CURLINFO_OS_ERRNO, &os_error);
    transfer.is_done = true;
    transfer.failure = FailureOf(code);
    transfer.error = running.error[0] != '\0' ? running.error : curl_easy_strerror(code);
    transfer.os_error = static_cast<int>(os_error);
    if (code != CURLE_OK && tunnel_status >= 300) {
      transfer.failure = Failure::kTunnelRefused;
      transfer.status = static_cast<int>(tunnel_status);
    }
  }

  std::string ca_certificates_;
  CURLM* const multi_ = curl_multi_init();
  std::deque<Running> running_;
};

}  // namespace

HttpClient* TreefallNewHttpClient(const char* ca_certificates) {
  [[maybe_unused]] static const CURLcode once = curl_global_init(CURL_GLOBAL_DEFAULT);
  return new CurlClient(ca_certificates);
}

}  // namespace treefall
