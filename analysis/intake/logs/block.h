#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall::logs {

// One writer's traceback while it comes in. It decides which lines belong, and where it ends.
class Block {
 public:
  enum class Kind {
    kTraceback,
    kUnindented,  // A traceback whose lines have lost their indent.
    kDump,        // Of faulthandler.
    kPlace,       // Perhaps a syntax error with no header.
  };

  // `record` is the log's last before it, if that is known.
  Block(Kind kind, std::string record)
      : kind_(kind),
        record_(std::move(record)),
        state_(kind == Kind::kDump ? State::kDump : State::kBetween) {}

  // The writer's next line, with no prefix. False if the block ended before it.
  bool Take(std::string_view line);

  // Whether it is whole as it is.
  bool may_end() const;
  // Whether the next line would be taken for more of a message.
  bool is_in_message() const { return state_ == State::kMessage; }
  void EndMessage() { state_ = State::kAfter; }

  // Nothing if it was no traceback after all. `ends_here` is for a text that holds nothing else.
  std::optional<v1::Report> Parse(bool ends_here) const;

 private:
  enum class State { kBetween, kFrames, kMessage, kBox, kAfter, kDump };

  bool TakeBetween(std::string_view line);
  bool TakeInFrames(std::string_view line);
  bool TakeInBox(std::string_view line);
  bool TakeAfter(std::string_view line);
  bool TakeInDump(std::string_view line);
  bool IsBoxInFrames() const;
  bool Keep(std::string_view line, State next);
  // Another's line that came in between.
  bool PassOver(int most);

  Kind kind_;
  std::string record_;
  State state_;
  std::vector<std::string> lines_;
  size_t bytes_ = 0;
  int strays_ = 0;  // In a row.
  int message_lines_ = 0;
  bool is_box_closed_ = false;
  bool has_members_ = false;
  bool is_quoting_ = false;
  bool met_record_ = false;
};

// Where "Fatal Python error: " or its like starts in `line`, or npos.
size_t FindFatalError(std::string_view line);

}  // namespace treefall::logs
