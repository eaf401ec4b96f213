// Facts of a report, spelled once for every format that shows them.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "treefall/v1/report.pb.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// "2026-12-18T19:00:00.000000Z".
std::string FormatTimestamp(int64_t unix_nanos);

// "debug" to "fatal". `fallback` stands in for a level that is absent or unknown.
std::string LevelName(v1::Level level, v1::Level fallback);

// The interpreter's suggestion as a sentence of its own: "Did you mean: 'total'?". Empty for none.
std::string_view SuggestionOf(const v1::Exception& exception);

// "task" or "thread". Empty for no crossing, and for a kind that is unknown.
std::string_view CrossingName(v1::Crossing::Kind kind);

// The name of the outermost task that an exception came out of. Empty for none.
std::string_view TaskOf(const v1::Exception& exception);

// For each node, the members that a limit cut from it: what its branches lack of its count.
std::vector<uint64_t> MembersOmitted(const v1::Tree& tree);

// Whether the frame's file changed after it was loaded, so that its text must not be shown.
bool SourceChanged(const v1::Frame& frame);

// A line without its "\n", "\r\n" or "\r".
std::string_view WithoutTerminator(std::string_view line);

// Whether its columns count UTF-16 units, and not UTF-8 bytes.
bool HasUtf16Columns(const v1::Frame& frame);

// Whether it holds its author's location, in place of the one that ran.
bool IsRemapped(const v1::Frame& frame);

// Between a column of `line` in the frame's own unit, and in bytes.
int32_t BytesOfColumn(const v1::Frame& frame, std::string_view line, int32_t column);
int32_t ColumnOfBytes(const v1::Frame& frame, std::string_view line, int32_t bytes);

// At most `size` bytes of `line`, in whole characters, with the byte `at` in its first half.
std::string_view WindowAround(std::string_view line, int64_t at, size_t size);

}  // namespace treefall
