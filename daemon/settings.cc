#include "daemon/settings.h"

#include <algorithm>
#include <climits>
#include <cstdlib>
#include <cstring>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "daemon/http/guards.h"
#include "daemon/quote.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

namespace fs = std::filesystem;

fs::path FolderIn(const char* variable) {
  const char* value = std::getenv(variable);
  return value != nullptr && value[0] == '/' ? value : "";
}

absl::Status Wrong(const std::string& text, const char* mend) {
  return absl::InvalidArgumentError(absl::StrCat(Quote(text), mend));
}

absl::Status SetPath(const std::string& text, fs::path& path) {
  if (text.empty() || text.find('\0') != std::string::npos) return Wrong(text, " is no path");
  // No shell expands this in a config file, or after "sqlite:".
  const fs::path home = FolderIn("HOME");
  path = text.starts_with("~/") && !home.empty() ? home / text.substr(2) : fs::path(text);
  return absl::OkStatus();
}

absl::Status SetStore(const std::string& text, DaemonSettings& settings) {
  absl::string_view path = text;
  if (!absl::ConsumePrefix(&path, "sqlite:")) {
    // The rest of a URL may hold a password.
    return Wrong(text.substr(0, text.find(':')),
                 " is no kind of store that this treefalld has; write sqlite:PATH");
  }
  absl::ConsumePrefix(&path, "//");
  return SetPath(std::string(path), settings.database);
}

template <Address DaemonSettings::* field>
absl::Status SetAddress(const std::string& text, DaemonSettings& settings) {
  TREEFALL_ASSIGN(settings.*field, ResolveAddress(text));
  return absl::OkStatus();
}

absl::Status SetPublicUrl(const std::string& text, DaemonSettings& settings) {
  const std::string url = text.substr(0, text.find_last_not_of('/') + 1);
  const auto is_allowed = [](char c) {
    return absl::ascii_isalnum(c) || std::strchr("-._:/[]", c);
  };
  if ((!url.starts_with("http://") && !url.starts_with("https://")) ||
      std::ranges::count(url, '/') != 2 || !std::ranges::all_of(url, is_allowed)) {
    return Wrong(text,
                 " is no address of a site; write http://HOST:PORT or https://HOST, with no path");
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
  return Wrong(text, " is no level; write debug, info, warning or error");
}

absl::Status SetCount(const std::string& text, size_t& count) {
  if (absl::SimpleAtoi(text, &count) && count > 0 && count <= INT_MAX) return absl::OkStatus();
  return Wrong(text, " is no count; write a whole number from 1 to 2147483647");
}

absl::Status SetBytes(const std::string& text, size_t& bytes) {
  absl::string_view number = absl::StripAsciiWhitespace(text);
  const int shift = absl::ConsumeSuffix(&number, "KiB")   ? 10
                    : absl::ConsumeSuffix(&number, "MiB") ? 20
                    : absl::ConsumeSuffix(&number, "GiB") ? 30
                                                          : 0;
  if (!absl::SimpleAtoi(number, &bytes) || bytes == 0 || bytes > (size_t{INT_MAX} >> shift)) {
    return Wrong(text, " is no size; write bytes, KiB, MiB or GiB, from 1 to under 2GiB");
  }
  bytes <<= shift;
  return absl::OkStatus();
}

template <auto set, size_t Limits::* field>
absl::Status SetLimit(const std::string& text, DaemonSettings& settings) {
  return set(text, settings.pipeline.limits.*field);
}

constexpr Setting kSettings[] = {
    {"data", "DIR", "The data folder (default: $XDG_DATA_HOME/treefall)", nullptr,
     [](const std::string& text, DaemonSettings& to) { return SetPath(text, to.data); }},
    {"grpc", "HOST:PORT", "For agents and the CLI; port 0 takes a free one", "127.0.0.1:7411",
     SetAddress<&DaemonSettings::grpc>},
    {"http", "HOST:PORT", "For the dashboard, SDKs and probes; port 0 takes a free one",
     "127.0.0.1:7412", SetAddress<&DaemonSettings::http>},
    {"public-url", "URL", "Where people reach the dashboard, for links and DSNs", nullptr,
     SetPublicUrl},
    {"allow-hosts", "LIST", "More names that the dashboard answers to, comma-separated", nullptr,
     [](const std::string& text, DaemonSettings& to) {
       for (const absl::string_view name :
            absl::StrSplit(text, absl::ByAnyChar(", "), absl::SkipEmpty())) {
         to.allowed_hosts.push_back(HostOf(std::string(name)));
       }
       return absl::OkStatus();
     }},
    {"store", "URL", "Where reports are kept (default: sqlite:DIR/treefall.db)", nullptr, SetStore},
    {"log-level", "LEVEL", "debug, info, warning or error", "info", SetLogLevel},
    {"max-request-bytes", "SIZE", "The largest request", "32MiB",
     [](const std::string& text, DaemonSettings& to) {
       return SetBytes(text, to.max_request_bytes);
     }},
    {"max-exceptions", "N", "The most exceptions in a report", "100000",
     SetLimit<SetCount, &Limits::max_exceptions>},
    {"max-frames", "N", "The most frames in a stack", "10000",
     SetLimit<SetCount, &Limits::max_frames>},
    {"max-message-bytes", "SIZE", "The longest message, note or tag", "64KiB",
     SetLimit<SetBytes, &Limits::max_message_bytes>},
    {"max-local-bytes", "SIZE", "The longest text of a local variable", "256",
     SetLimit<SetBytes, &Limits::max_local_bytes>},
    {"max-source-bytes", "SIZE", "The largest source file", "4MiB",
     SetLimit<SetBytes, &Limits::max_source_bytes>},
    {"cache-bytes", "SIZE", "Memory for stacks that have been analysed", "64MiB",
     [](const std::string& text, DaemonSettings& to) {
       return SetBytes(text, to.pipeline.cache_bytes);
     }},
    {"text-cache-bytes", "SIZE", "Memory for sources, source maps and alignments", "128MiB",
     [](const std::string& text, DaemonSettings& to) {
       return SetBytes(text, to.text_cache_bytes);
     }},
};

absl::StatusOr<fs::path> DefaultDataFolder() {
  if (const fs::path base = FolderIn("XDG_DATA_HOME"); !base.empty()) return base / "treefall";
  if (const fs::path home = FolderIn("HOME"); !home.empty()) return home / ".local/share/treefall";
  return absl::InvalidArgumentError(
      "neither XDG_DATA_HOME nor HOME names a folder; give the data folder in --data");
}

}  // namespace

std::span<const Setting> AllSettings() { return kSettings; }

absl::StatusOr<DaemonSettings> MakeSettings(const GivenValues& given) {
  DaemonSettings settings;
  for (const Setting& setting : kSettings) {
    if (const auto found = given.find(setting.name); found != given.end()) {
      const auto& [text, place] = found->second;
      if (const absl::Status status = setting.apply(text, settings); !status.ok()) {
        return absl::InvalidArgumentError(absl::StrCat(place, ": ", status.message()));
      }
    } else if (setting.fallback != nullptr) {
      TREEFALL_TRY(setting.apply(setting.fallback, settings));
    }
  }
  if (settings.data.empty()) {
    TREEFALL_ASSIGN(settings.data, DefaultDataFolder());
  }
  if (settings.database.empty()) settings.database = settings.data / "treefall.db";
  return settings;
}

}  // namespace treefall
