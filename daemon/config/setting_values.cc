#include "daemon/config/setting_values.h"

#include <algorithm>
#include <climits>
#include <cstdlib>
#include <fstream>
#include <span>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "common/project_name.h"
#include "common/status_macros.h"
#include "common/text/quote.h"

namespace treefall::setting {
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

}  // namespace

absl::Status InvalidValue(const std::string& text, const char* advice) {
  return absl::InvalidArgumentError(Quote(text) + advice);
}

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

}  // namespace treefall::setting
