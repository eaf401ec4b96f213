// A progress bar for long transfers.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

namespace treefall::cli {

// "512 B", "1.5 KiB", "12.0 MiB".
std::string FormatBytes(uint64_t bytes);

// One line on standard error that is redrawn in place. Draws nothing unless that is a terminal.
class ProgressBar {
 public:
  ProgressBar();
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  // Clears the line.
  ~ProgressBar();

  // With no bytes to count, only the label shows.
  void Start(std::string_view label, uint64_t total_bytes = 0);
  void Advance(uint64_t bytes);

 private:
  void Draw();

  bool visible_;
  std::string label_;
  uint64_t total_ = 0;
  uint64_t done_ = 0;
  std::chrono::steady_clock::time_point drawn_at_;
};

}  // namespace treefall::cli
