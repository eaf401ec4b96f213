// Finds the Python tracebacks in a log. docs/reference/intake.md lists the accepted formats.
#pragma once

#include <array>
#include <functional>
#include <map>
#include <string>
#include <string_view>

#include "absl/container/flat_hash_map.h"
#include "analysis/intake/logs/collector.h"
#include "analysis/intake/logs/records.h"

namespace treefall::logs {

// Scans one log, in bounded memory.
class Scanner {
 public:
  // `found` gets the reports in the log's order. The same log always produces the same ids.
  explicit Scanner(std::function<void(v1::Report)> found);
  Scanner(const Scanner&) = delete;
  Scanner& operator=(const Scanner&) = delete;

  // Adds the next bytes, which may be split anywhere. A line that is not UTF-8 is read as Latin-1.
  void Add(std::string_view bytes);
  // Call this when no input has arrived for a while. It emits the tracebacks that could be
  // complete.
  void Pause();
  void Finish();

 private:
  void AddLine(std::string_view text);
  void AddText(const Line& whole);
  void Hold(FoundTraceback found);
  void Release(uint64_t before_line);

  std::function<void(v1::Report)> on_found_;
  Collector collector_;
  RecordDecoder records_;

  std::string partial_line_;
  bool is_after_return_ = false;
  uint64_t number_ = 0;
  uint64_t history_ = 0;
  // Most lines get no further than this ring buffer. When a line shows a sign of a traceback, the
  // buffered lines before it are decoded too.
  std::array<Line, Collector::kContextLines> ring_;
  uint64_t read_up_to_ = 0;

  std::multimap<uint64_t, v1::Report> held_;  // Reports that wait for an earlier one, by line.
  absl::flat_hash_map<std::string, uint64_t> seen_;
};

}  // namespace treefall::logs
