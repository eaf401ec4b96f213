#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <tuple>

#include "absl/container/node_hash_map.h"
#include "analysis/render/python/rules.h"
#include "analysis/text/source_lines.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Prints the frames of one report's stacks. The report must outlive this.
//
// Carets cost time that the size of the output does not bound, so one formatter reads only so much
// source. Frames after that have no carets, and in the end no source.
class PythonStackFormatter {
 public:
  PythonStackFormatter(const v1::Report& report, const PythonRules& rules, bool carets);

  // Whole lines; empty if there is no frame to print. It stops soon after `max_bytes`.
  std::string Format(const v1::Stack& stack, size_t max_bytes);

 private:
  // Text, line, end line, column and end column; the column is -1 where there are no carets.
  // Last, whether it is foreign: not the text that an interpreter ran, so its faults need no
  // copying.
  using Place = std::tuple<const SourceLines*, int64_t, int64_t, int64_t, int64_t, bool>;

  std::string FormatFrame(const v1::Frame& frame);
  Place PlaceOf(const v1::Frame& frame, const SourceLines& source) const;
  Place ForeignPlaceOf(const v1::Frame& frame, const SourceLines& source) const;
  std::u32string FormatWindow(const Place& place) const;
  std::u32string FormatSource(const Place& place);
  // Takes `cost` from the allowance, if that much is left.
  bool Spend(int64_t cost);

  const v1::PythonFormatting& settings_;
  const PythonRules rules_;
  const bool carets_;
  ReportSources sources_;
  absl::node_hash_map<Place, std::string> formatted_;
  int64_t allowance_;
};

}  // namespace treefall
