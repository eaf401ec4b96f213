// Finds the Python tracebacks in a log. docs/guides/logs.md has what it takes.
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

// For one log. Its memory is bounded, however long that is.
class Scanner {
 public:
  // It gets reports in the log's order. The same log gives them the same ids.
  explicit Scanner(std::function<void(v1::Report)> found);
  Scanner(const Scanner&) = delete;
  Scanner& operator=(const Scanner&) = delete;

  // The next bytes, cut anywhere. A line that is not UTF-8 is read as Latin-1.
  void Add(std::string_view bytes);
  // Nothing more has come for a while, so a traceback that may be whole is.
  void Pause();
  void Finish();

 private:
  void AddLine(std::string_view text);
  void AddText(const Line& whole);
  void Hold(Find find);
  void Release(uint64_t before_line);

  std::function<void(v1::Report)> found_;
  Collector collector_;
  Records records_;

  std::string unended_;
  bool is_after_return_ = false;
  uint64_t number_ = 0;
  uint64_t history_ = 0;
  // Most lines go no further than this ring, from which the last are taken when one matters.
  std::array<Line, Collector::kLinesRemembered> skipped_;
  uint64_t read_up_to_ = 0;

  std::multimap<uint64_t, v1::Report> held_;  // By line.
  absl::flat_hash_map<std::string, uint64_t> seen_;
};

}  // namespace treefall::logs
