// Reads and formats the fields of a report, in the same way for every output format.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "treefall/v1/report.pb.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// How much text a format may make of the report. Exceptions that share members, stacks or source
// lines can otherwise expand a few kilobytes to terabytes.
size_t MaxRenderedBytes(const v1::Report& report);

// The limit in the CLI, where a user may ask for everything.
inline constexpr size_t kMaxPrintedBytes = size_t{1} << 30;

// For example, "2026-12-18T19:00:00.000000Z".
std::string FormatTimestamp(int64_t unix_nanos);

// Returns "debug" to "fatal". An absent or unknown level is replaced by `fallback`.
std::string LevelName(v1::Level level, v1::Level fallback);

// Returns the interpreter's suggestion as a sentence, such as "Did you mean: 'total'?", or "".
std::string_view SuggestionOf(const v1::Exception& exception);

// Returns "task" or "thread", or "" for an unspecified or unknown kind.
std::string_view CrossingName(v1::Crossing::Kind kind);

// Returns the name of the outermost task that the exception propagated from, or "".
std::string_view TaskOf(const v1::Exception& exception);

// Returns how many members a limit cut from each node: its count minus its children's counts.
std::vector<uint64_t> MembersOmitted(const v1::Tree& tree);

// Whether the frame's file changed after it was loaded, so that its text must not be shown.
bool SourceChanged(const v1::Frame& frame);

// Removes a final "\n", "\r\n" or "\r".
std::string_view WithoutTerminator(std::string_view line);

// Whether the frame's columns count UTF-16 code units rather than UTF-8 bytes.
bool HasUtf16Columns(const v1::Frame& frame);

// Whether the frame holds the location in the original source rather than in the generated code.
bool IsRemapped(const v1::Frame& frame);

// These convert a column of `line` from the frame's unit to bytes, and back.
int32_t BytesOfColumn(const v1::Frame& frame, std::string_view line, int32_t column);
int32_t ColumnOfBytes(const v1::Frame& frame, std::string_view line, int32_t bytes);

// Returns at most `size` bytes of `line`, in whole characters, with byte `at` in the first half.
std::string_view WindowAround(std::string_view line, int64_t at, size_t size);

}  // namespace treefall
