// How tables and other views write times, titles, statuses and activity.
#pragma once

#include <cstdint>
#include <string>

#include "analysis/render/pretty/terminal_text.h"
#include "treefall/v1/issue.pb.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {

// The time in UTC, by a format of strftime.
std::string Clock(const char* format, int64_t unix_nanos);

// "5m ago". Empty for a time that is still to come, as a sender's clock may be ahead of this one.
std::string AgeOf(int64_t unix_nanos);

// A time's age on a terminal, else the time itself, which stays true in a file.
TextLine TimeCell(int64_t unix_nanos, const Console& console);

// A type and a message.
TextLine TitleCell(const std::string& type, const std::string& message);

TextLine StatusCell(v1::Issue::Status status);

// "orders.py:12 in checkout", with `file` for the issue's file.
TextLine PlaceCell(const v1::Issue& issue, const std::string& file);

// A bar for each step, scaled to the highest, where the lowest bar means no report. Neighbouring
// steps are added up until they fit in `most_cells`.
TextLine Sparkline(const v1::Histogram& activity, int most_cells);

// A bar that has `cells` cells where `count` is `highest`. Any count but 0 shows.
TextLine Bar(uint64_t count, uint64_t highest, int cells);

// "12%", "<1%" or ">99%".
TextLine ShareCell(uint64_t count, uint64_t total);

// A counted value, or "(none)".
TextLine ValueCell(const v1::Count& count);

}  // namespace treefall::cli
