#pragma once

#include <deque>
#include <functional>
#include <list>
#include <optional>
#include <string>

#include "analysis/intake/logs/block.h"
#include "analysis/intake/logs/line.h"

namespace treefall::logs {

// A traceback, and what is known of where it stood.
struct Find {
  v1::Report report;
  uint64_t line = 0;
  // What tells it from an equal one elsewhere: the text with its time, or else the log before it.
  std::string place;
};

// Sorts the lines of writers that take turns into tracebacks.
class Collector {
 public:
  // How far back it looks from the line that gives a traceback away.
  static constexpr size_t kLinesRemembered = 16;

  explicit Collector(std::function<void(Find)> found) : found_(std::move(found)) {}

  void Add(Line line);

  // Ends the tracebacks that are whole as they are, or all.
  void EndWhole();
  void EndAll(bool ends_here);

  // If not, a line with no sign of a traceback matters only as one of the last few before such.
  bool is_busy() const { return !open_.empty() || !headers_.empty(); }
  // Of the earliest traceback that may still come.
  uint64_t first_open_line() const;

 private:
  // A line that announces a traceback, whose next will show how much of `before` is a prefix.
  struct Header {
    Line line;
    std::string before;
    std::string text;
  };

  struct Open {
    Block block;
    std::string stream;
    Prefix prefix;
    uint64_t last_line = 0;
    std::optional<int64_t> last_time;
    Find find;
  };

  void Remember(Line line);
  bool Continue(const Line& line);
  bool Announce(const Line& line);
  bool StartAtFrame(const Line& line);
  bool StartAtThread(const Line& line);
  bool StartWithNoHeader(const Line& line);
  std::optional<Header> TakeHeader(const Line& line, Prefix& prefix, bool is_dump);
  Open& Start(Block::Kind kind, const Line& first, std::string_view before, Prefix prefix);
  void EndIf(const std::function<bool(const Open&)>& is_over, bool ends_here = false);

  std::function<void(Find)> found_;
  std::deque<Line> recent_;  // Those that are in no traceback.
  std::list<Header> headers_;
  std::list<Open> open_;
};

}  // namespace treefall::logs
