// Standard output, standard error, and the environment that says how to write to them.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "analysis/render/pretty/terminal_text.h"

namespace treefall::cli {

// Returns the value of an environment variable, or "" if it is not set.
std::string Variable(const char* name);

// Returns the width of the terminal at `descriptor`, or 80 if it reports less than `min_width`.
int TerminalWidth(int descriptor, int min_width = 1);

class Console {
 public:
  // `color` is "auto", "always" or "never".
  explicit Console(std::string_view color);

  bool is_terminal() const { return is_terminal_; }
  bool color() const { return color_; }
  // The cells in a line: COLUMNS, or else the terminal's width. 0 if lines may have any length.
  int width() const { return width_; }
  // The width to wrap text at. It is 0 unless output is a terminal, as a script needs whole paths.
  int wrap_width() const { return is_terminal_ ? width_ : 0; }

  // Buffers `bytes` for standard output, unchanged. Once a write has failed, Write() and Flush()
  // keep returning that failure; see hit_broken_pipe().
  absl::Status Write(std::string_view bytes);
  absl::Status Flush();
  // Whether the failure was a closed pipe, as in `treefall reports | head`. That is not an error.
  bool hit_broken_pipe() const { return hit_broken_pipe_; }
  // Whether a write would find the pipe closed. It is for a command that may not write for hours.
  bool PipeIsClosed() const;
  // Creates or truncates the file, and sends all later output there.
  absl::Status WriteTo(const std::string& path);

  // Flushes the output, and then writes "treefall: MESSAGE" on standard error, with control
  // characters escaped. The lines of `details` follow the message.
  void PrintMessage(std::string_view message, const std::vector<TextLine>& details = {});

 private:
  bool is_terminal_;
  bool color_;
  int width_;
  std::string buffer_;
  absl::Status failure_;
  bool hit_broken_pipe_ = false;
};

}  // namespace treefall::cli
