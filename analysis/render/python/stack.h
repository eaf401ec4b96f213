// Formats the frames of a stack for the `python` format.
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

// Formats the stacks of one report, which must outlive this object.
//
// The size of the output does not bound the time that carets take, so a formatter has a budget of
// source bytes. Once that runs low, frames lose their carets and finally their source.
class PythonStackFormatter {
 public:
  PythonStackFormatter(const v1::Report& report, const PythonRules& rules, bool carets);

  // Returns whole lines, or "" if there is no frame to print. Stops soon after `max_bytes`.
  std::string Format(const v1::Stack& stack, size_t max_bytes);

 private:
  // The source, line, end line, column (-1 for no carets), end column, and `external`. An external
  // source is remapped or JavaScript. CPython did not run it, so its bugs need not be reproduced.
  using SourceRange = std::tuple<const SourceLines*, int64_t, int64_t, int64_t, int64_t, bool>;

  std::string FormatFrame(const v1::Frame& frame);
  SourceRange RangeOf(const v1::Frame& frame, const SourceLines& source) const;
  SourceRange ExternalRangeOf(const v1::Frame& frame, const SourceLines& source) const;
  std::u32string FormatWindow(const SourceRange& source_range) const;
  std::u32string FormatSource(const SourceRange& source_range);
  // Subtracts `cost` from the budget and returns true, if that much is left.
  bool Spend(int64_t cost);

  const v1::PythonFormatting& settings_;
  const PythonRules rules_;
  const bool carets_;
  ReportSources sources_;
  absl::node_hash_map<SourceRange, std::string> formatted_;
  int64_t budget_;
};

}  // namespace treefall
