// Parses a stack trace that a runtime printed, whatever its language. To add a language, write a
// StackTextParser and list it in stack_text.cc.
#pragma once

#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall::intake {

// One printed stack trace, and what its source says about the exception apart from the text. A
// caller leaves empty what it does not know.
struct StackText {
  std::span<const std::string_view> lines;  // With no line breaks and no log's prefix.
  std::string_view language;                // As OpenTelemetry names it. It may be wrong.
  std::string_view type;
  std::string_view message;
};

// Returns a report with exceptions and stacks, or nothing if the text is of another language. The
// text may stop anywhere. A parser sets `in_app`, and takes linear time.
using StackTextParser = std::optional<v1::Report> (*)(const StackText& text);

// Returns the report of the first parser that accepts the text.
std::optional<v1::Report> ParseStackText(const StackText& text);

// Splits at "\n", and drops the "\r" before it. Returns at most the first 100,000 lines, since a
// parsed line takes hundreds of bytes.
std::vector<std::string_view> SplitLines(std::string_view text);

inline constexpr char kStackCutOff[] = "the stack trace is cut off";

}  // namespace treefall::intake
