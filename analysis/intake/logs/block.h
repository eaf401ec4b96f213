// Decides which of one writer's lines belong to a traceback, and where that traceback ends.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall::logs {

class Block {
 public:
  enum class Kind {
    kTraceback,
    kUnindented,  // A traceback whose lines have lost their indent.
    kDump,        // A dump from faulthandler.
    kHeaderless,  // A `File` line with no header, which may be a syntax error.
  };

  // `record` is the last log record before the traceback, or empty if that is unknown.
  Block(Kind kind, std::string record)
      : kind_(kind),
        record_(std::move(record)),
        state_(kind == Kind::kDump ? State::kDump : State::kBetween) {}

  // Adds the writer's next line, without its prefix. Returns false if the block ended before it.
  bool Take(std::string_view line);

  // Whether the traceback could be complete without more lines.
  bool may_end() const;
  // Whether the next line would be read as a continuation of the message.
  bool is_in_message() const { return state_ == State::kMessage; }
  void EndMessage() { state_ = State::kAfter; }

  // Returns nothing if the lines were not a traceback after all. Set `ends_here` if the text held
  // nothing else, so that its last lines must belong to the message.
  std::optional<v1::Report> Parse(bool ends_here) const;

 private:
  enum class State {
    kBetween,  // Before an exception: at the start, or after the line that chains two exceptions.
    kFrames,   // Between the header and the `Type: message` line.
    kMessage,  // In a message, which may have many lines.
    kBox,      // In the box that is drawn around an exception group.
    kAfter,    // After a message or a box. Only a chained exception can continue the block.
    kDump,
  };

  // These return what Take() does.
  bool TakeBetween(std::string_view line);
  bool TakeInFrames(std::string_view line);
  bool TakeInMessage(std::string_view line);
  bool TakeInBox(std::string_view line);
  bool TakeAfter(std::string_view line);
  bool TakeInDump(std::string_view line);
  bool Keep(std::string_view line, State next);
  bool KeepMessageLine(std::string_view line, State next);
  // Skips a line of unrelated output. Returns false after more than `limit` such lines in a row.
  bool Skip(int limit);

  bool IsRaisedType(std::string_view line) const;
  bool IsHeaderInMessage(std::string_view line) const;
  bool IsBoxInFrames() const;

  Kind kind_;
  std::string record_;
  State state_;
  std::vector<std::string> lines_;
  size_t bytes_ = 0;
  int skipped_lines_ = 0;  // Lines skipped since the last line that was kept.
  int message_lines_ = 0;
  bool is_box_closed_ = false;
  bool has_members_ = false;
  bool is_quoting_ = false;       // Inside the quotes around a pool worker's traceback.
  bool ended_at_record_ = false;  // Whether a log record marked where the message ends.
};

// Returns where the first line of a faulthandler dump starts in `line`, or npos.
size_t FindFatalError(std::string_view line);

}  // namespace treefall::logs
