#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace treefall {

// Which end of a whole day a date stands for.
enum class DayEdge { kStart, kEnd };

// Reads an age such as "2h", a date, or an RFC 3339 time, whose seconds and offset may be left out.
// Returns nanoseconds since 1970; a time outside of what they can count becomes the nearest inside.
std::optional<int64_t> ParseQueryTime(const std::string& text, int64_t now_unix_nanos,
                                      DayEdge edge);

}  // namespace treefall
