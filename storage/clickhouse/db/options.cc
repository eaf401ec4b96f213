#include "storage/clickhouse/db/options.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/status_macros.h"

namespace treefall {
namespace {

using Halves = std::pair<std::string, std::string>;

absl::Status BadUrl(const std::string& cause) {
  return absl::InvalidArgumentError(
      cause + "; write clickhouse://HOST:PORT,HOST:PORT/DATABASE?cluster=NAME");
}

bool IsMadeOf(const std::string& text, const char* punctuation) {
  return !text.empty() && std::ranges::all_of(text, [&](char c) {
    return absl::ascii_isalnum(c) || absl::StrContains(punctuation, c);
  });
}

absl::Status AddHost(const std::string& host, ClickHouseOptions& options) {
  const size_t colon = host.rfind(':');
  int port = 0;
  if (!IsMadeOf(host, ".-_:[]") || colon == 0 || colon == std::string::npos ||
      !absl::SimpleAtoi(host.substr(colon + 1), &port) || port < 1 || port > 65535) {
    return BadUrl("each node needs a host and its HTTP port, which is usually 8123");
  }
  if (std::ranges::count(options.hosts, host) > 0) return BadUrl("a node is named twice");
  options.hosts.push_back(host);
  return absl::OkStatus();
}

absl::Status SetParameter(const std::string& name, const std::string& value,
                          ClickHouseOptions& options) {
  if (name == "cluster") {
    options.cluster = value;
  } else if (name == "replicated") {
    if (!absl::SimpleAtob(value, &options.is_replicated))
      return BadUrl("replicated is true or false");
  } else {
    return BadUrl("the only parameters are cluster and replicated");
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status ParseClickHouseUrl(const std::string& url, ClickHouseOptions& options) {
  absl::string_view rest = url;
  if (!absl::ConsumePrefix(&rest, "clickhouse://")) return BadUrl("it is no URL of a cluster");
  if (absl::StrContains(rest, '@') || absl::StrContains(rest, "password=")) {
    return absl::InvalidArgumentError(
        "the URL takes no user or password; set clickhouse-user and clickhouse-password in the "
        "config file, or TREEFALLD_CLICKHOUSE_USER and TREEFALLD_CLICKHOUSE_PASSWORD");
  }
  const Halves at_query = absl::StrSplit(rest, absl::MaxSplits('?', 1));
  const Halves at_slash = absl::StrSplit(at_query.first, absl::MaxSplits('/', 1));
  for (const absl::string_view host : absl::StrSplit(at_slash.first, ',')) {
    TREEFALL_TRY(AddHost(std::string(absl::StripAsciiWhitespace(host)), options));
  }
  options.database = at_slash.second;
  if (!IsMadeOf(options.database, "_-")) {
    return BadUrl("it needs a database, whose name has letters, digits, _ and -");
  }
  for (const absl::string_view parameter :
       absl::StrSplit(at_query.second, '&', absl::SkipEmpty())) {
    const Halves pair = absl::StrSplit(parameter, absl::MaxSplits('=', 1));
    TREEFALL_TRY(SetParameter(pair.first, pair.second, options));
  }
  if (!IsMadeOf(options.cluster, "_-.")) {
    return BadUrl("it needs the name that the cluster has in ClickHouse's remote_servers");
  }
  return absl::OkStatus();
}

}  // namespace treefall
