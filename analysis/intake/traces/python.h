#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "analysis/intake/excerpts.h"
#include "treefall/v1/report.pb.h"

namespace treefall::foreign {

inline constexpr std::string_view kHeader = "Traceback (most recent call last):";
inline constexpr std::string_view kGroupHeader =
    "Exception Group Traceback (most recent call last):";
inline constexpr std::string_view kCauseMark =
    "The above exception was the direct cause of the following exception:";
inline constexpr std::string_view kContextMark =
    "During handling of the above exception, another exception occurred:";
inline constexpr std::string_view kThreadEnding = "(most recent call first):";

// A process pool gives a worker's traceback as the message of such an exception, between quotes.
inline constexpr std::string_view kRemoteType = "RemoteTraceback:";
bool IsQuoteMark(std::string_view line);
bool OpensQuote(std::string_view before, std::string_view line);

// `Type` or `Type: message`.
bool IsTypeLine(std::string_view line);

// One of the lines that draw a group.
bool IsBoxLine(std::string_view line);

// Fills in exceptions, stacks and sources. The lines have no prefix and no colour, and may stop
// anywhere. Unless `ends_here`, those after the last message's first may be other output, and
// become notes.
v1::Report ParseTraceback(std::span<const std::string> lines, bool ends_here);

// The same for faulthandler's dump, from its "Fatal Python error" on.
v1::Report ParseFaultDump(std::span<const std::string> lines);

// Sets the type and the module from `module.Type`.
void NamePythonType(std::string_view dotted, v1::Exception& exception);

// Of `  File "F", line N, in NAME`, in the traceback module's form or faulthandler's. The place of
// a syntax error has no function.
std::optional<v1::Frame> ParseFileLine(std::string_view line);

// `under` is the source and carets below its file line, with their indent. Its columns count from
// the start of the source as it was printed.
void AddSource(const std::vector<std::string_view>& under, v1::Frame& frame, Excerpts& excerpts);

v1::SyntaxError SyntaxErrorAt(const v1::Frame& place, const std::vector<std::string_view>& under);

// By its path alone.
bool IsOwnPythonFile(std::string path);

}  // namespace treefall::foreign
