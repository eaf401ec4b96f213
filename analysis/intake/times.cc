#include "analysis/intake/times.h"

#include <re2/re2.h>

#include <charconv>
#include <ctime>
#include <string>

#include "absl/time/clock.h"
#include "absl/time/time.h"

namespace treefall::intake {
namespace {

constexpr int64_t kSecond = 1'000'000'000;
constexpr std::string_view kMonths = "JanFebMarAprMayJunJulAugSepOctNovDec";

int64_t Number(std::string_view digits) {
  int64_t value = 0;
  std::from_chars(digits.data(), digits.data() + digits.size(), value);
  return value;
}

int64_t Nanos(std::string_view fraction) {
  std::string digits(fraction);
  digits.resize(9, '0');
  return Number(digits);
}

}  // namespace

std::optional<int64_t> FindTime(std::string_view text, Zone zone) {
  static const RE2 pattern(
      R"((?:(\d{4})[-/](\d\d)[-/](\d\d)(?:[T _]|, )|(\d\d)[/ -]([A-Z][a-z]{2})[/ -](\d{4})[: ]|)"
      R"(([A-Z][a-z]{2}) +(\d\d?) )(\d\d):(\d\d):(\d\d)(?:[.,](\d+))?)"
      R"((?: ?(Z\b|UTC|GMT|[+-]\d\d:?\d\d\b)| (20\d\d)\])?)",
      RE2::Latin1);
  re2::StringPiece found[15];
  if (!pattern.Match({text.data(), text.size()}, 0, text.size(), RE2::UNANCHORED, found, 15)) {
    return std::nullopt;
  }
  const auto part = [&](int at) { return std::string_view(found[at].data(), found[at].size()); };
  const size_t month_offset = kMonths.find(part(5).empty() ? part(7) : part(5));
  if (month_offset == kMonths.npos) return std::nullopt;
  const int64_t month =
      part(2).empty() ? static_cast<int64_t>(month_offset) / 3 + 1 : Number(part(2));
  const int64_t day = Number(part(3)) + Number(part(4)) + Number(part(8));
  const int64_t year = Number(part(1)) + Number(part(6)) + Number(part(14));

  int64_t utc_offset = 0;
  if (const std::string_view offset = part(13); offset.size() >= 5) {
    const int64_t minutes =
        Number(offset.substr(1, 2)) * 60 + Number(offset.substr(offset.size() - 2));
    utc_offset = minutes * (offset[0] == '-' ? -60 : 60);
  }
  const auto in_year = [&](int64_t number) {
    const auto whole = [&](int at) { return static_cast<int>(Number(part(at))); };
    std::tm civil{.tm_sec = whole(11),
                  .tm_min = whole(10),
                  .tm_hour = whole(9),
                  .tm_mday = static_cast<int>(day),
                  .tm_mon = static_cast<int>(month - 1),
                  .tm_year = static_cast<int>(number - 1900),
                  .tm_isdst = -1};
    return zone == Zone::kLocal && part(13).empty() ? std::mktime(&civil)
                                                    : timegm(&civil) - utc_offset;
  };
  const absl::Time tomorrow = absl::Now() + absl::Hours(24);
  const int64_t latest = absl::ToCivilYear(tomorrow, absl::UTCTimeZone()).year();
  const int64_t seconds = in_year(
      year != 0 ? year : latest - (in_year(latest) > absl::ToUnixSeconds(tomorrow) ? 1 : 0));
  if (month > 12 || seconds <= 0 || seconds >= INT64_MAX / kSecond) return std::nullopt;
  return seconds * kSecond + Nanos(part(12));
}

std::optional<int64_t> TimeOfValue(std::string_view text, Zone zone) {
  if (text.find(':') != text.npos) return FindTime(text, zone);
  int64_t whole = Number(text);
  int64_t fraction = text.find('.') != text.npos ? Nanos(text.substr(text.find('.') + 1)) : 0;
  if (text.find_first_of("eE") != text.npos) {
    double value = 0;
    std::from_chars(text.data(), text.data() + text.size(), value);
    whole = value > 0 && value < 9e18 ? static_cast<int64_t>(value) : 0;
    fraction = 0;
  }
  for (int64_t unit = kSecond; whole > 0 && unit > 0; unit /= 1000, fraction /= 1000) {
    if (whole < INT64_MAX / unit) return whole * unit + fraction;
  }
  return std::nullopt;
}

}  // namespace treefall::intake
