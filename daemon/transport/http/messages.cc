#include "daemon/transport/http/messages.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <charconv>

#include "daemon/service/limits/errors.h"

namespace treefall {
namespace {

// A `%` that does not start a valid escape is kept as it is.
std::string Unescaped(std::string_view text, char plus) {
  std::string plain;
  for (size_t at = 0; at < text.size(); ++at) {
    unsigned char byte = 0;
    const char* digits = text.data() + at + 1;
    if (text[at] == '%' && at + 2 < text.size() &&
        std::from_chars(digits, digits + 2, byte, 16).ptr == digits + 2) {
      plain += static_cast<char>(byte);
      at += 2;
    } else {
      plain += text[at] == '+' ? plus : text[at];
    }
  }
  return plain;
}

std::string_view TakeUpTo(char end, std::string_view& text) {
  const std::string_view part = text.substr(0, text.find(end));
  text.remove_prefix(std::min(part.size() + 1, text.size()));
  return part;
}

unsigned CodeOf(const absl::Status& status) {
  if (absl::IsInvalidArgument(status)) return 400;
  if (absl::IsUnauthenticated(status)) return 401;
  if (absl::IsPermissionDenied(status)) return 403;
  if (absl::IsNotFound(status)) return 404;
  if (absl::IsUnimplemented(status)) return 405;
  if (absl::IsResourceExhausted(status)) return RetrySecondsOf(status) ? 429 : 413;
  if (absl::IsUnavailable(status) || absl::IsCancelled(status)) return 503;
  spdlog::error("{}", std::string(status.message()));
  return 500;
}

}  // namespace

void HttpRequest::SetTarget(std::string_view target) {
  path = Unescaped(TakeUpTo('?', target), '+');
  while (!target.empty()) {
    std::string_view value = TakeUpTo('&', target);
    const std::string_view name = TakeUpTo('=', value);
    parameters.emplace(Unescaped(name, ' '), Unescaped(value, ' '));
  }
}

std::string HttpRequest::Header(const std::string& name) const {
  const auto found = headers.find(name);
  return found != headers.end() ? found->second : "";
}

std::string HttpRequest::Parameter(const std::string& name) const {
  const auto found = parameters.find(name);
  return found != parameters.end() ? found->second : "";
}

HttpResponse FailureOf(const absl::Status& status, std::string body, std::string content_type) {
  HttpResponse response{CodeOf(status), std::move(body), std::move(content_type)};
  AddErrorHeaders(status, response);
  return response;
}

void AddErrorHeaders(const absl::Status& status, HttpResponse& response) {
  if (const std::optional<int> seconds = RetrySecondsOf(status)) {
    response.headers.emplace_back("Retry-After", std::to_string(*seconds));
  }
  if (absl::IsUnauthenticated(status)) response.headers.emplace_back("WWW-Authenticate", "Bearer");
}

void OpenToAllSites(HttpResponse& response) {
  response.headers.emplace_back("Access-Control-Allow-Origin", "*");
  response.headers.emplace_back("Access-Control-Expose-Headers",
                                "X-Sentry-Error, X-Sentry-Rate-Limits, Retry-After");
}

}  // namespace treefall
