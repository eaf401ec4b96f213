#include "analysis/intake/transactions.h"

#include <re2/re2.h>

#include <algorithm>
#include <initializer_list>

#include "absl/strings/match.h"

namespace treefall::intake {
namespace {

// Whether the name has a number, a hex id, an address, a query or an escape where a word would be.
bool HasValueInName(const std::string& name) {
  static const RE2 value(
      R"((^|[/ :=#(\[])\d+($|[/ .,;)\]-])|\d{4}|\b[0-9a-f]*\d[0-9a-f]{6}|/[^/]*[@%]|\?\w+=|)"
      R"(/[a-zA-Z_-]+\d+[a-zA-Z]+\d|/[a-zA-Z]+[_-]\d+($|/))",
      RE2::Latin1);
  return RE2::PartialMatch(name, value);
}

// Many SDKs name a transaction after the request's path, until a router gives them the route.
bool MayBeRawPath(const std::string& name, const Json& event) {
  static const RE2 request(R"((?:[A-Z]+ )?(/.*))", RE2::Latin1);
  static const RE2 parameter(R"(/[:*$]|[{<\[])", RE2::Latin1);
  // Such a path has no place for a value.
  static const RE2 short_path(R"((/api)?(/v\d+)?/[^/]*/?)", RE2::Latin1);
  std::string path;
  if (!RE2::FullMatch(name, request, &path) || RE2::PartialMatch(path, parameter)) return false;
  const std::string& platform = event["platform"].text();
  if (platform == "java" || RE2::FullMatch(path, short_path)) return false;
  const std::string& url = event["request"]["url"].text();
  return platform == "javascript" || url.substr(0, url.find_first_of("?#")).ends_with(path);
}

std::string TransactionText(const std::string& name) {
  return absl::StrContains(name, "://") ? "" : name;
}

}  // namespace

std::string TransactionOfEvent(const Json& event) {
  const std::string& name = event["transaction"].text();
  const std::string& source = event["transaction_info"]["source"].text();
  if (name.empty() || source == "url") return "";
  const bool is_from_framework =
      source == "route" || source == "view" || source == "component" || source == "task";
  if (!is_from_framework && HasValueInName(name)) return "";
  if (!is_from_framework && source != "custom" && MayBeRawPath(name, event)) return "";
  return TransactionText(name);
}

std::string TransactionOfAttributes(absl::FunctionRef<std::string(const char*)> attribute) {
  const auto first_of = [&](std::initializer_list<const char*> keys) {
    for (const char* key : keys) {
      if (std::string value = attribute(key); !value.empty()) return value;
    }
    return std::string();
  };
  const auto joined = [](const std::string& first, char separator, const std::string& second) {
    return TransactionText(first.empty() ? second : first + separator + second);
  };
  if (const std::string name = attribute("graphql.operation.name"); !name.empty())
    return joined(attribute("graphql.operation.type"), ' ', name);
  if (const std::string route = attribute("http.route"); !route.empty())
    return joined(first_of({"http.request.method", "http.method"}), ' ', route);
  if (const std::string method = attribute("rpc.method"); !method.empty())
    return joined(attribute("rpc.service"), '/', method);
  const std::string task = first_of({"celery.task_name", "messaging.sidekiq.job_class", "task.name",
                                     "job.name", "messaging.destination.template"});
  if (!task.empty()) return TransactionText(task);
  // A queue's name may be made for one client.
  const std::string queue = attribute("messaging.destination.name");
  if (queue.empty() || HasValueInName(queue) ||
      first_of({"messaging.destination.temporary", "messaging.destination.anonymous"}) == "true") {
    return "";
  }
  return TransactionText(queue);
}

}  // namespace treefall::intake
