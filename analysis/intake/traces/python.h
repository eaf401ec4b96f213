// Parses the tracebacks and faulthandler dumps that CPython 2.7 and later print, into reports.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "analysis/intake/excerpts.h"
#include "treefall/v1/report.pb.h"

namespace treefall::intake {

inline constexpr std::string_view kHeader = "Traceback (most recent call last):";
inline constexpr std::string_view kGroupHeader =
    "Exception Group Traceback (most recent call last):";
inline constexpr std::string_view kCauseMark =
    "The above exception was the direct cause of the following exception:";
inline constexpr std::string_view kContextMark =
    "During handling of the above exception, another exception occurred:";
inline constexpr std::string_view kThreadHeaderSuffix = "(most recent call first):";

// A process pool passes on a worker's traceback as the message of this exception type, between
// lines of triple quotes.
inline constexpr std::string_view kRemoteType = "RemoteTraceback:";
bool IsQuoteMark(std::string_view line);
bool OpensQuote(std::string_view before, std::string_view line);

// Whether `line` is `Type` or `Type: message`.
bool IsTypeLine(std::string_view line);

// Whether `line` is part of the box that is drawn around an exception group.
bool IsBoxLine(std::string_view line);

// Returns a report with exceptions, stacks and sources. The lines have no prefix and no colour, and
// may stop anywhere. Unless `ends_here` is set, the later lines of the last message may be
// unrelated output, so they become notes. A frame that the text says is repeated has `repeats`.
v1::Report ParseTraceback(std::span<const std::string> lines, bool ends_here);

// Parses a faulthandler dump, starting at its "Fatal Python error" line.
v1::Report ParseFaultDump(std::span<const std::string> lines);

// Sets the type and the module from `module.Type`.
void SetPythonType(std::string_view dotted, v1::Exception& exception);

// Parses `  File "F", line N, in NAME`, as the traceback module or faulthandler writes it. The
// location of a syntax error has no function.
std::optional<v1::Frame> ParseFileLine(std::string_view line);

// `under` is the source and caret lines below the frame's `File` line, still indented. The frame's
// columns count from the start of the source as it was printed.
void AddSource(const std::vector<std::string_view>& under, v1::Frame& frame, Excerpts& excerpts);

v1::SyntaxError SyntaxErrorAt(const v1::Frame& place, const std::vector<std::string_view>& under);

// Whether the frame is the application's code, judged by its own names alone.
bool IsInAppPythonFrame(const v1::Frame& frame);

bool IsCythonFile(std::string_view file);

// Decides `in_app` for the printed frames whose paths say nothing, by the frames around them.
void DecideInAppByNeighbors(v1::Stack& stack);

// Appends a pool worker's frames to each exception that has a RemoteTraceback as its cause. The
// worker's own causes become those of the RemoteTraceback.
void AddWorkerFrames(v1::Report& report);

}  // namespace treefall::intake
