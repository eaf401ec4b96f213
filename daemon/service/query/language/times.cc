#include "daemon/service/query/language/times.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/time/time.h"

namespace treefall {
namespace {

constexpr absl::Duration kDay = absl::Hours(24);

std::optional<absl::Duration> UnitOf(const std::string& name) {
  if (name == "s") return absl::Seconds(1);
  if (name == "m") return absl::Minutes(1);
  if (name == "h") return absl::Hours(1);
  if (name == "d") return kDay;
  if (name == "w") return 7 * kDay;
  return std::nullopt;
}

std::optional<absl::Time> ReadTime(std::string text, absl::Time now, DayEdge edge) {
  const size_t digits = std::ranges::find_if_not(text, absl::ascii_isdigit) - text.begin();
  if (const std::optional<absl::Duration> unit = UnitOf(text.substr(digits))) {
    int64_t count = 0;
    if (!absl::SimpleAtoi(text.substr(0, digits), &count)) return std::nullopt;
    return now - count * *unit;
  }

  // Abseil would also take "26-1-1", for the year 26, and "infinite-past".
  constexpr size_t kYearDigits = 4;
  if (digits != kYearDigits) return std::nullopt;
  absl::Time time;
  if (absl::ParseTime("%Y-%m-%d", text, &time, nullptr)) {
    return edge == DayEdge::kEnd ? time + kDay : time;
  }
  std::ranges::replace(text, ' ', 'T');
  for (const char* format : {"%Y-%m-%d%ET%H:%M:%E*S%Ez", "%Y-%m-%d%ET%H:%M:%E*S",
                             "%Y-%m-%d%ET%H:%M%Ez", "%Y-%m-%d%ET%H:%M"}) {
    if (absl::ParseTime(format, text, &time, nullptr)) return time;
  }
  return std::nullopt;
}

}  // namespace

std::optional<int64_t> ParseQueryTime(const std::string& text, int64_t now_unix_nanos,
                                      DayEdge edge) {
  const std::optional<absl::Time> time = ReadTime(text, absl::FromUnixNanos(now_unix_nanos), edge);
  if (!time) return std::nullopt;
  return absl::ToUnixNanos(std::max(*time, absl::UnixEpoch()));  // It saturates.
}

}  // namespace treefall
