// Assembles tracebacks from a log in which the lines of several writers are interleaved.
#pragma once

#include <deque>
#include <functional>
#include <list>
#include <optional>
#include <string>

#include "analysis/intake/logs/block.h"
#include "analysis/intake/logs/line.h"

namespace treefall::logs {

// A traceback, and where in the log it was.
struct FoundTraceback {
  v1::Report report;
  uint64_t line = 0;
  // Distinguishes the traceback from an identical one elsewhere, and goes into its id. It is the
  // text that holds its timestamp, or else a hash of the log before it.
  std::string position;
};

class Collector {
 public:
  // How many lines it looks back from the first line that reveals a traceback.
  static constexpr size_t kContextLines = 16;

  explicit Collector(std::function<void(FoundTraceback)> on_found)
      : on_found_(std::move(on_found)) {}

  void Add(Line line);

  // EndComplete() ends the tracebacks that could be complete. EndAll() ends every one.
  void EndComplete();
  void EndAll(bool ends_here);

  // While this is false, a line with no sign of a traceback is needed only as context: when it is
  // among the last kContextLines before a line that has such a sign.
  bool is_busy() const { return !open_.empty() || !headers_.empty(); }
  // Returns the first line of the earliest traceback that is still unfinished.
  uint64_t first_open_line() const;

 private:
  // A line that announces a traceback. The next line will show how much of `before` is a prefix.
  struct Header {
    Line line;
    std::string before;
    std::string text;
  };

  struct OpenTraceback {
    Block block;
    std::string stream;
    Prefix prefix;
    uint64_t last_line = 0;
    std::optional<int64_t> last_time;
    FoundTraceback found;
  };

  void Remember(Line line);
  // Add() tries these five in order. Each returns whether it consumed the line.
  bool Continue(const Line& line);
  bool AddHeader(const Line& line);
  bool StartAtFrame(const Line& line);
  bool StartAtThread(const Line& line);
  bool StartWithNoHeader(const Line& line);
  std::optional<Header> TakeHeader(const Line& line, Prefix& prefix, bool is_dump);
  OpenTraceback& Start(Block::Kind kind, const Line& first, std::string_view before, Prefix prefix);
  void EndIf(const std::function<bool(const OpenTraceback&)>& is_over, bool ends_here = false);

  std::function<void(FoundTraceback)> on_found_;
  std::deque<Line> recent_;  // Recent lines that are in no traceback.
  std::list<Header> headers_;
  std::list<OpenTraceback> open_;
};

}  // namespace treefall::logs
