// Parses the timestamps of logs and of third-party SDKs.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace treefall::intake {

enum class Zone { kUtc, kLocal };

// Returns the first date with a time in `text`, in nanoseconds since 1970. Accepts the formats of
// RFC 3339, syslog, ctime and access logs. `zone` applies if the text names no zone. A date with no
// year gets the latest year that does not put it more than a day in the future.
std::optional<int64_t> FindTime(std::string_view text, Zone zone);

// Like FindTime(), but also accepts a number since 1970. Its unit is the largest of seconds,
// milliseconds, microseconds and nanoseconds for which the result does not overflow.
std::optional<int64_t> TimeOfValue(std::string_view text, Zone zone);

}  // namespace treefall::intake
