#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace treefall::foreign {

enum class Zone { kUtc, kLocal };

// The first date with a time in `text`, in nanoseconds since 1970. It takes the forms of RFC 3339,
// syslog, ctime and access logs. `zone` is for one that names none. One with no year is the latest
// that is not in the future.
std::optional<int64_t> FindTime(std::string_view text, Zone zone);

// The same, or else a number since 1970, in the unit from seconds to nanoseconds that makes sense.
std::optional<int64_t> TimeOfValue(std::string_view text, Zone zone);

}  // namespace treefall::foreign
