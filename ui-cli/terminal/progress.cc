#include "ui-cli/terminal/progress.h"

#include <unistd.h>

#include <algorithm>
#include <cstdio>

#include "absl/strings/str_format.h"
#include "ui-cli/terminal/cells.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {
namespace {

constexpr int kProgressCells = 24;
constexpr std::chrono::milliseconds kRedrawInterval(50);
constexpr const char* kClearLine = "\r\x1b[K";

}  // namespace

std::string FormatBytes(uint64_t bytes) {
  if (bytes < 1024) return absl::StrFormat("%d B", bytes);
  double size = static_cast<double>(bytes) / 1024;
  const char* prefix = "KMGT";
  for (; size >= 1024 && prefix[1] != '\0'; ++prefix) size /= 1024;
  return absl::StrFormat("%.1f %ciB", size, *prefix);
}

ProgressBar::ProgressBar() : visible_(isatty(STDERR_FILENO) != 0 && Variable("TERM") != "dumb") {}

ProgressBar::~ProgressBar() {
  if (visible_) std::fputs(kClearLine, stderr);
}

void ProgressBar::Start(std::string_view label, uint64_t total_bytes) {
  label_ = label;
  total_ = total_bytes;
  done_ = 0;
  Draw();
}

void ProgressBar::Advance(uint64_t bytes) {
  if (done_ == total_) return;
  done_ = std::min(total_, done_ + bytes);
  if (done_ == total_ || std::chrono::steady_clock::now() - drawn_at_ >= kRedrawInterval) Draw();
}

void ProgressBar::Draw() {
  if (!visible_) return;
  drawn_at_ = std::chrono::steady_clock::now();
  TextLine line(Style::kPlain, label_);
  if (total_ > 0) {
    line.Add(Style::kPlain, absl::StrFormat(" %3d%% │", done_ * 100 / total_));
    line.Add(Bar(done_, total_, kProgressCells).PadTo(kProgressCells));
    line.Add(Style::kPlain, "│ " + FormatBytes(done_) + " of " + FormatBytes(total_));
  }
  // A line that wrapped could not be drawn over.
  std::string text = kClearLine;
  line.Shortened(TerminalWidth(STDERR_FILENO, /*min_width=*/2) - 1).Print(/*color=*/false, text);
  text.pop_back();
  std::fputs(text.c_str(), stderr);
}

}  // namespace treefall::cli
