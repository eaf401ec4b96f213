#include "daemon/config/settings.h"

#include <algorithm>
#include <array>
#include <climits>
#include <cstdlib>
#include <cstring>
#include <fstream>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/project_name.h"
#include "common/status_macros.h"
#include "common/text/quote.h"

namespace treefall {
namespace {

namespace fs = std::filesystem;

using Unit = std::pair<std::string_view, double>;

constexpr Unit kSizes[] = {{"", 1},         {"b", 1},        {"kib", 0x1p10}, {"mib", 0x1p20},
                           {"gib", 0x1p30}, {"tib", 0x1p40}, {"kb", 1e3},     {"mb", 1e6},
                           {"gb", 1e9},     {"tb", 1e12}};
constexpr Unit kDurations[] = {{"s", 1},    {"m", 60},     {"min", 60},
                               {"h", 3600}, {"d", 86'400}, {"w", 604'800}};

std::string Normalized(absl::string_view text) {
  return absl::AsciiStrToLower(absl::StripAsciiWhitespace(text));
}

bool IsNone(const std::string& text) {
  const std::string word = Normalized(text);
  return word == "none" || word == "off" || word == "0";
}

// Returns 0 unless `text` is a number followed by one of the units.
double ParseQuantity(const std::string& text, std::span<const Unit> units) {
  const std::string plain = Normalized(text);
  const size_t digits = std::min(plain.find_first_not_of("0123456789."), plain.size());
  const auto unit = std::ranges::find(units, Normalized(plain.substr(digits)), &Unit::first);
  double number = 0;
  return unit != units.end() && absl::SimpleAtod(plain.substr(0, digits), &number)
             ? number * unit->second
             : 0;
}

// The error's message is `text` in quotes, followed by `advice`.
absl::Status InvalidValue(const std::string& text, const char* advice) {
  return absl::InvalidArgumentError(Quote(text) + advice);
}

// Returns the value of an environment variable if that is an absolute path, and else an empty path.
fs::path FolderIn(const char* variable) {
  const char* value = std::getenv(variable);
  return value != nullptr && value[0] == '/' ? value : "";
}

absl::Status SetPath(const std::string& text, fs::path& path) {
  if (text.empty() || text.find('\0') != std::string::npos)
    return InvalidValue(text, " is no path");
  // The shell does not expand ~ in a config file, or after "sqlite:".
  const fs::path home = FolderIn("HOME");
  path = text.starts_with("~/") && !home.empty() ? home / text.substr(2) : fs::path(text);
  return absl::OkStatus();
}

// Reads the text file that `text` names.
absl::Status SetContents(const std::string& text, std::string& contents) {
  constexpr size_t kMaxFileBytes = size_t{1} << 20;
  if (text.find("-----BEGIN") != std::string::npos) {
    return absl::InvalidArgumentError("give the name of a file, not what is in it");
  }
  fs::path file;
  TREEFALL_TRY(SetPath(text, file));
  std::ifstream stream(file, std::ios::binary);
  contents.assign(kMaxFileBytes + 1, '\0');
  if (!stream || stream.read(contents.data(), std::ssize(contents)).bad()) {
    return absl::InvalidArgumentError(absl::StrCat("cannot read ", file.string(), " (",
                                                   std::generic_category().message(errno), ")"));
  }
  contents = contents.substr(0, stream.gcount());
  if (contents.size() > kMaxFileBytes)
    return absl::InvalidArgumentError(file.string() + " is over 1 MiB");
  if (contents.find('\0') != std::string::npos) {
    return absl::InvalidArgumentError(file.string() +
                                      " is UTF-16 or is not text; save it as UTF-8");
  }
  if (contents.starts_with("\xef\xbb\xbf")) contents.erase(0, 3);
  return absl::OkStatus();
}

absl::Status SetSwitch(const std::string& text, bool& is_on) {
  return absl::SimpleAtob(Normalized(text), &is_on)
             ? absl::OkStatus()
             : InvalidValue(text, " is neither true nor false");
}

absl::Status SetCount(const std::string& text, size_t& count) {
  if (absl::SimpleAtoi(text, &count) && count > 0 && count <= INT_MAX) return absl::OkStatus();
  return InvalidValue(text, " is no count; write a whole number from 1 to 2147483647");
}

absl::Status SetBytes(const std::string& text, size_t& bytes) {
  const double size = ParseQuantity(text, kSizes);
  if (size < 1 || size > INT_MAX) {
    return InvalidValue(text, " is no size; write bytes, KiB, MiB or GiB, from 1 to under 2GiB");
  }
  bytes = static_cast<size_t>(size);
  return absl::OkStatus();
}

// This and SetNanos give 0 for "none".
absl::Status SetLargeBytes(const std::string& text, uint64_t& bytes) {
  const double size = ParseQuantity(text, kSizes);
  if (!IsNone(text) && (size < 1e6 || size > 1e18)) {
    return InvalidValue(
        text, " is no size here; write one such as 500MiB or 20GiB, of at least 1MB, or none");
  }
  bytes = static_cast<uint64_t>(size);
  return absl::OkStatus();
}

absl::Status SetNanos(const std::string& text, int64_t& nanos) {
  constexpr double kCenturySeconds = 100 * 366 * 86'400.0;
  const double seconds = ParseQuantity(text, kDurations);
  if (!IsNone(text) && (seconds < 1 || seconds > kCenturySeconds)) {
    return InvalidValue(
        text, " is no span of time; write one such as 30s, 15m, 12h, 90d or 52w, or none");
  }
  nanos = static_cast<int64_t>(seconds * 1e9);
  return absl::OkStatus();
}

absl::Status SetQuotas(const std::string& text, std::map<std::string, Quota>& quotas) {
  for (const absl::string_view part : absl::StrSplit(text, ',', absl::SkipWhitespace())) {
    const size_t sign = part.find('=');
    const std::string project(
        absl::StripAsciiWhitespace(sign == part.npos ? "" : part.substr(0, sign)));
    const std::string rate(part.substr(sign + 1));
    TREEFALL_TRY(CheckProjectName(project));
    const size_t slash = rate.find('/');
    const double seconds =
        slash == rate.npos ? 0
                           : ParseQuantity("1" + Normalized(rate.substr(slash + 1)), kDurations);
    uint32_t reports = 0;
    if (!IsNone(rate) &&
        (seconds == 0 || std::ranges::any_of(rate.substr(slash + 1), absl::ascii_isdigit) ||
         !absl::SimpleAtoi(rate.substr(0, slash), &reports) || reports == 0)) {
      return InvalidValue(
          std::string(part),
          " is no quota; write one such as 100/s, 6000/m, shop=50000/h or shop=none");
    }
    quotas[project] = {static_cast<double>(reports), std::max(static_cast<int>(seconds), 1)};
  }
  return absl::OkStatus();
}

absl::Status SetStore(const std::string& text, DaemonSettings& settings) {
  if (text.starts_with("clickhouse:")) {
    settings.clickhouse_url = text;
    return absl::OkStatus();
  }
  absl::string_view path = text;
  if (!absl::ConsumePrefix(&path, "sqlite:")) {
    // Quote only the scheme, because the rest of a URL may hold a password.
    return InvalidValue(text.substr(0, text.find(':')),
                        " is no kind of store that this treefalld has; write sqlite:PATH or "
                        "clickhouse://HOST:PORT/DATABASE?cluster=NAME");
  }
  absl::ConsumePrefix(&path, "//");
  return SetPath(std::string(path), settings.database);
}

absl::Status SetClickHousePasswordFile(const std::string& text, DaemonSettings& settings) {
  std::string& password = settings.clickhouse_password;
  if (!password.empty())
    return absl::InvalidArgumentError("clickhouse-password is set too; keep one");
  TREEFALL_TRY(SetContents(text, password));
  password.erase(password.find_last_not_of("\r\n") + 1);
  return absl::OkStatus();
}

absl::Status SetClickHouseCa(const std::string& text, DaemonSettings& settings) {
  settings.clickhouse_tls = true;
  TREEFALL_TRY(SetContents(text, settings.clickhouse_ca));
  return absl::StrContains(settings.clickhouse_ca, "-----BEGIN CERTIFICATE-----")
             ? absl::OkStatus()
             : InvalidValue(text, " has no certificate in PEM");
}

absl::Status SetAddress(const std::string& text, Address& address) {
  TREEFALL_ASSIGN(address, ResolveAddress(text));
  return absl::OkStatus();
}

absl::Status SetPublicUrl(const std::string& text, DaemonSettings& settings) {
  const std::string url = text.substr(0, text.find_last_not_of('/') + 1);
  const auto is_allowed = [](char c) {
    return absl::ascii_isalnum(c) || std::strchr("-._~:/[]", c);
  };
  // Browsers and proxies rewrite a path that has one of these.
  const auto is_in_path = [&](const char* part) {
    return absl::StrContains(PathOf(url) + "/", part);
  };
  if ((!url.starts_with("http://") && !url.starts_with("https://")) || AuthorityOf(url).empty() ||
      !std::ranges::all_of(url, is_allowed) ||
      std::ranges::any_of(std::array{"//", "/./", "/../"}, is_in_path)) {
    return InvalidValue(text,
                        " is no address of a site; write http://HOST:PORT or https://HOST/PATH, "
                        "with only letters, digits and -._~ in the path");
  }
  settings.public_url = url;
  settings.allowed_hosts.push_back(HostOf(url));
  return absl::OkStatus();
}

absl::Status SetLogLevel(const std::string& text, DaemonSettings& settings) {
  settings.log_level = absl::AsciiStrToLower(text);
  for (const char* level : {"debug", "info", "warning", "error"}) {
    if (settings.log_level == level) return absl::OkStatus();
  }
  return InvalidValue(text, " is no level; write debug, info, warning or error");
}

// The errors must not quote the token.
absl::Status SetAdminToken(const std::string& text, DaemonSettings& settings) {
  constexpr size_t kMinBytes = 16, kMaxBytes = 1024;
  if (!settings.admin_token.empty())
    return absl::InvalidArgumentError("admin-token is set too; keep one");
  settings.admin_token = std::string(absl::StripAsciiWhitespace(text));
  if (settings.admin_token.size() >= kMinBytes && settings.admin_token.size() <= kMaxBytes &&
      std::ranges::all_of(settings.admin_token, absl::ascii_isgraph)) {
    return absl::OkStatus();
  }
  return absl::InvalidArgumentError(
      "a token has 16 to 1,024 ASCII characters and no space; `openssl rand -hex 24` makes one");
}

absl::Status SetAdminTokenFile(const std::string& text, DaemonSettings& settings) {
  std::string token;
  TREEFALL_TRY(SetContents(text, token));
  return SetAdminToken(token, settings);
}

absl::Status SetJsonDepth(const std::string& text, DaemonSettings& settings) {
  constexpr size_t kMaxDepth = 1000;  // The JSON reader is recursive.
  TREEFALL_TRY(SetCount(text, settings.max_json_depth));
  return settings.max_json_depth <= kMaxDepth ? absl::OkStatus()
                                              : InvalidValue(text, " is over 1000");
}

// Parses the text with `set` into `field`.
template <auto set, auto field>
absl::Status Set(const std::string& text, DaemonSettings& settings) {
  return set(text, settings.*field);
}

absl::Status SetList(const std::string& text, std::vector<std::string>& names) {
  for (const absl::string_view name : absl::StrSplit(text, ',', absl::SkipWhitespace())) {
    names.emplace_back(absl::StripAsciiWhitespace(name));
  }
  return absl::OkStatus();
}

absl::Status SetText(const std::string& text, std::string& value) {
  value = text;
  return absl::OkStatus();
}

constexpr Setting kSettings[] = {
    {"data", "DIR", "The data folder (default: $XDG_DATA_HOME/treefall)", nullptr,
     Set<SetPath, &DaemonSettings::data>},
    {"grpc", "HOST:PORT", "For agents and the CLI; port 0 takes a free one", "127.0.0.1:7411",
     Set<SetAddress, &DaemonSettings::grpc>},
    {"http", "HOST:PORT", "For the dashboard, SDKs and probes; port 0 takes a free one",
     "127.0.0.1:7412", Set<SetAddress, &DaemonSettings::http>},
    {"public-url", "URL", "Where people reach the dashboard, with any path, for links and DSNs",
     nullptr, SetPublicUrl},
    {"allow-hosts", "LIST", "More names that the dashboard answers to, comma-separated", nullptr,
     [](const std::string& text, DaemonSettings& to) {
       for (const absl::string_view name :
            absl::StrSplit(text, absl::ByAnyChar(", "), absl::SkipEmpty())) {
         to.allowed_hosts.push_back(HostOf(std::string(name)));
       }
       return absl::OkStatus();
     }},
    {"tls-cert", "FILE", "The certificate and its chain, in PEM, for TLS on both ports", nullptr,
     [](const std::string& text, DaemonSettings& to) {
       return SetContents(text, to.certificate.chain);
     }},
    {"tls-key", "FILE", "Its private key", nullptr,
     [](const std::string& text, DaemonSettings& to) {
       return SetContents(text, to.certificate.key);
     }},
    {"admin-token", "TOKEN",
     "An admin token that is not stored. Other users can read a flag, so give it another way",
     nullptr, SetAdminToken},
    {"admin-token-file", "FILE", "A file that holds it", nullptr, SetAdminTokenFile},
    {"insecure", nullptr, "Listen beyond loopback though there is no token", nullptr,
     Set<SetSwitch, &DaemonSettings::is_insecure>},
    {"http-idle-timeout", "TIME", "How long an HTTP connection may wait for its next request",
     "620s", Set<SetNanos, &DaemonSettings::http_idle_nanos>},
    {"shutdown-delay", "TIME", "How long /readyz fails after SIGTERM before the ports close",
     "none", Set<SetNanos, &DaemonSettings::shutdown_delay_nanos>},
    {"secrets", "LIST", "More names whose values are masked, comma-separated", nullptr,
     Set<SetList, &DaemonSettings::secrets>},
    {"not-secrets", "LIST", "Names whose values are never masked, comma-separated", nullptr,
     Set<SetList, &DaemonSettings::not_secrets>},
    {"max-age", "TIME", "How long a report is kept, or none", "90d",
     Set<SetNanos, &DaemonSettings::max_age_nanos>},
    {"max-disk-bytes", "SIZE",
     "The size of the database at which reports go, or none. Unless it is set, it is lowered to "
     "40% of a small volume, and ClickHouse has none",
     "10GiB", Set<SetLargeBytes, &DaemonSettings::max_disk_bytes>},
    {"resend-window", "TIME", "How long a removed report is still known as a duplicate", "24h",
     Set<SetNanos, &DaemonSettings::resend_window_nanos>},
    {"quota", "LIST", "Reports for each project and for named ones, as in 100/s,shop=50000/m",
     "none", Set<SetQuotas, &DaemonSettings::quotas>},
    {"store", "URL",
     "sqlite:PATH, or clickhouse://HOST:PORT,HOST:PORT/DATABASE?cluster=NAME (default: "
     "sqlite:DIR/treefall.db)",
     nullptr, SetStore},
    {"clickhouse-user", "NAME", "The daemon's user in ClickHouse", "default",
     Set<SetText, &DaemonSettings::clickhouse_user>},
    {"clickhouse-password", "TEXT",
     "Its password. Other users can read a flag, so give it another way", nullptr,
     Set<SetText, &DaemonSettings::clickhouse_password>},
    {"clickhouse-password-file", "FILE", "A file that holds it", nullptr,
     SetClickHousePasswordFile},
    {"clickhouse-tls", nullptr, "Speak HTTPS to ClickHouse, and trust the system's CAs", nullptr,
     Set<SetSwitch, &DaemonSettings::clickhouse_tls>},
    {"clickhouse-ca", "FILE", "The same, but trust those in this PEM file alone", nullptr,
     SetClickHouseCa},
    {"log-level", "LEVEL", "debug, info, warning or error", "info", SetLogLevel},
    {"max-request-bytes", "SIZE", "The largest request, also once it is decompressed", "32MiB",
     Set<SetBytes, &DaemonSettings::max_request_bytes>},
    {"max-exceptions", "N", "The most exceptions in a report", "100000",
     Set<SetCount, &DaemonSettings::max_exceptions>},
    {"max-frames", "N", "The most frames in a stack", "10000",
     Set<SetCount, &DaemonSettings::max_frames>},
    {"max-message-bytes", "SIZE", "The longest message, note or tag", "64KiB",
     Set<SetBytes, &DaemonSettings::max_message_bytes>},
    {"max-local-bytes", "SIZE", "The longest text of a local variable", "256",
     Set<SetBytes, &DaemonSettings::max_local_bytes>},
    {"max-source-bytes", "SIZE", "The largest source file", "4MiB",
     Set<SetBytes, &DaemonSettings::max_source_bytes>},
    {"max-upload-bytes", "SIZE", "The largest uploaded file, or none", "2GiB",
     Set<SetLargeBytes, &DaemonSettings::max_upload_bytes>},
    {"max-json-depth", "N", "The deepest nesting of JSON", "256", SetJsonDepth},
    {"ingest-memory-bytes", "SIZE", "Memory for the requests that are being stored", "96MiB",
     Set<SetBytes, &DaemonSettings::ingest_memory_bytes>},
    {"cache-bytes", "SIZE", "Memory for stacks that have been analysed", "64MiB",
     Set<SetBytes, &DaemonSettings::cache_bytes>},
    {"text-cache-bytes", "SIZE", "Memory for sources, source maps and alignments", "128MiB",
     Set<SetBytes, &DaemonSettings::text_cache_bytes>},
};

}  // namespace

absl::StatusOr<fs::path> DefaultDataFolder() {
  if (const fs::path base = FolderIn("XDG_DATA_HOME"); !base.empty()) return base / "treefall";
  if (const fs::path home = FolderIn("HOME"); !home.empty()) return home / ".local/share/treefall";
  return absl::InvalidArgumentError(
      "neither XDG_DATA_HOME nor HOME names a folder; give the data folder in --data");
}

absl::StatusOr<std::string> ReadTextFile(const std::string& file) {
  std::string contents;
  TREEFALL_TRY(SetContents(file, contents));
  return contents;
}

std::span<const Setting> AllSettings() { return kSettings; }

absl::StatusOr<DaemonSettings> MakeSettings(const GivenValues& given,
                                            const SettingValidators& validators) {
  DaemonSettings settings;
  for (const Setting& setting : kSettings) {
    if (const auto found = given.find(setting.name); found != given.end()) {
      const auto& [text, place] = found->second;
      settings.texts[setting.name] = text;
      absl::Status status = setting.apply(text, settings);
      if (setting.apply == SetStore && settings.UsesClickHouse()) {
        status = validators.clickhouse_url(text);
      }
      if (!status.ok()) {
        return absl::InvalidArgumentError(absl::StrCat(place, ": ", status.message()));
      }
    } else if (setting.fallback != nullptr) {
      settings.texts[setting.name] = setting.fallback;
      TREEFALL_TRY(setting.apply(setting.fallback, settings));
    }
  }
  settings.is_max_age_set = given.contains("max-age");
  settings.is_max_disk_bytes_set = given.contains("max-disk-bytes");
  if (given.contains("tls-cert") || given.contains("tls-key"))
    TREEFALL_TRY(CheckCertificate(settings.certificate));
  if (settings.UsesClickHouse()) {
    // No default would suit clusters of every size.
    if (!settings.is_max_disk_bytes_set) settings.max_disk_bytes = 0;
    return settings;
  }
  if (settings.data.empty()) {
    TREEFALL_ASSIGN(settings.data, DefaultDataFolder());
  }
  if (settings.database.empty()) settings.database = settings.data / "treefall.db";
  return settings;
}

}  // namespace treefall
