#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "analysis/render/pretty/terminal_text.h"

namespace treefall::cli {

// Of a terminal that does not report its size.
inline constexpr int kUnsizedTerminalWidth = 80;

// Standard output and standard error, and what they lead to.
class Console {
 public:
  // `color` is "auto", "always" or "never".
  explicit Console(std::string_view color);

  bool is_terminal() const { return is_terminal_; }
  bool color() const { return color_; }
  // The cells in a line: COLUMNS, else the terminal's. 0 where lines may have any length.
  int width() const { return width_; }

  // Buffers `bytes` for standard output, as they are. Once a write has failed, this and Flush()
  // keep returning that failure; see ReaderLeft().
  absl::Status Write(std::string_view bytes);
  absl::Status Flush();
  // Whether the failure is a closed pipe, as after `treefall reports | head`, which is no error.
  bool ReaderLeft() const { return reader_left_; }
  // Whether a write would find the pipe closed. For a command that may not write for hours.
  bool PipeIsClosed() const;
  // Empties the file, or makes it, and sends all later output there.
  absl::Status WriteTo(const std::string& path);

  // Writes "treefall: MESSAGE" on standard error, after all output so far, with controls escaped.
  // The lines of `picture` follow it.
  void Tell(std::string_view message, const std::vector<TextLine>& picture = {});

 private:
  bool is_terminal_;
  bool color_;
  int width_;
  std::string buffer_;
  absl::Status failure_;
  bool reader_left_ = false;
};

}  // namespace treefall::cli
