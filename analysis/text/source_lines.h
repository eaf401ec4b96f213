// Access to source texts by line number.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/container/node_hash_map.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// The lines of one source. The source must outlive this.
class SourceLines {
 public:
  explicit SourceLines(const v1::Source& source);

  // The same lines, numbered as if `offset` lines came before them. Takes constant time.
  SourceLines WithOffset(uint32_t offset) const;

  // Line `number` with its terminator. Empty if there is no such line.
  std::string_view Line(int64_t number) const;
  int64_t first_line() const { return offset_ + 1; }
  int64_t last_line() const { return offset_ + std::ssize(*ends_); }
  // All the lines. Each line is a view into this text.
  std::string_view text() const { return text_; }

  // Memory use, without the text.
  size_t bytes() const { return ends_->capacity() * sizeof(uint32_t); }

 private:
  std::string_view text_;
  std::shared_ptr<const std::vector<uint32_t>> ends_;
  int64_t offset_ = 0;
};

// The number of the frame's line within the text of its source, which differs from `frame.line()`
// in an excerpt. It is 0 for a line before the text.
int32_t LineInSource(const v1::Frame& frame);

// The text with "\n" after each line, and no other line breaks.
std::string WithPlainLineEnds(const SourceLines& lines);

// The sources of a report, each split into lines on first use. The report must outlive this.
class ReportSources {
 public:
  explicit ReportSources(const v1::Report& report);

  // The lines have the numbers that they have in the frame's file. Null if the frame has no text.
  // The caller must check `source_state` before showing the text.
  const SourceLines* For(const v1::Frame& frame);

 private:
  absl::node_hash_map<std::string_view, const v1::Source*> by_hash_;
  absl::node_hash_map<std::string_view, SourceLines> split_;
  absl::node_hash_map<std::pair<std::string_view, uint32_t>, SourceLines> numbered_;
};

}  // namespace treefall
