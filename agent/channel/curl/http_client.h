// The interface of the module treefall-http.so, which makes HTTP/1.1 requests with libcurl.
#pragma once

#include <chrono>
#include <map>
#include <optional>
#include <string>
#include <vector>

namespace treefall {

// One request, and as much of its response as has arrived.
struct HttpTransfer {
  enum class Failure {
    kNone,
    kUnknownHost,
    kCannotConnect,
    kConnectTimeout,
    kTunnelRefused,  // `status` is a proxy's answer to CONNECT.
    kUntrusted,      // The certificate was not accepted.
    kNoHandshake,
    kNotHttp,
    kBroken,
  };

  std::string url;
  std::vector<std::string> request_headers;
  std::optional<std::string> request_body;  // Without one, the request is a GET.

  int status = 0;
  std::map<std::string, std::string> headers;  // Names are in lower case.
  std::string body;
  bool is_done = false;
  Failure failure = Failure::kNone;
  std::string error;  // libcurl's text.
  int os_error = 0;
};

// Keeps connections open between requests, follows no redirect, and obeys the proxy variables.
class HttpClient {
 public:
  virtual ~HttpClient() = default;

  // `transfer` must stay in place until Clear.
  virtual void Start(HttpTransfer& transfer) = 0;
  // Waits up to `timeout` for something to do, and advances every transfer.
  virtual void Poll(std::chrono::milliseconds timeout) = 0;
  // Forgets the transfers, and cancels those that are not done.
  virtual void Clear() = 0;
};

// The caller owns the result. With no `ca_certificates`, which are PEM, it trusts the system's.
extern "C" [[gnu::visibility("default")]] HttpClient* TreefallNewHttpClient(
    const char* ca_certificates);

}  // namespace treefall
