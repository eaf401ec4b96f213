// Draws stacks for the `pretty` format: each frame's location, source and local variables.
#pragma once

#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/text/source_lines.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Draws the stacks of one report. The report and the page must outlive this object.
class StackView {
 public:
  // The exception that a stack belongs to.
  struct Details {
    // Its locals and crossings are drawn with the frames.
    const v1::Exception* exception = nullptr;
    bool is_group = false;
  };

  StackView(const v1::Report& report, const PrettyFormatOptions& options, Page& page)
      : options_(options), page_(page), sources_(report) {}

  // Draws a stack, folded. After very many frames in one report, each frame gets a single line.
  void Draw(const v1::Stack& stack, const Details& details);

  // Draws each frame with only its own line of source, a line for each local, and no blank lines.
  // A stack with no application frame shows at most about `max_library_frames`.
  void DrawBriefly(const v1::Stack& stack, const Details& details, size_t max_library_frames);

  // For a stack that was already drawn at `reference`, draws only its crossings, the frames that
  // have locals, and the innermost frame.
  void DrawAgain(const v1::Stack& stack, const Details& details, std::string_view reference);

  // Whether any frame was drawn without its source and locals because there were too many frames.
  bool abridged() const { return abridged_; }

 private:
  bool CountDetailedFrame();
  void DrawCrossing(const v1::Crossing& crossing);
  void DrawLocation(const v1::Frame& frame);
  void DrawSource(const v1::Frame& frame);
  void DrawRemapping(const v1::Remapping& remapping);
  void DrawLocals(const v1::Locals& locals, bool may_wrap = true);

  const PrettyFormatOptions& options_;
  Page& page_;
  ReportSources sources_;
  absl::flat_hash_map<std::string, std::vector<Style>> highlights_;  // By source.
  int detailed_frames_ = 0;
  bool abridged_ = false;
};

}  // namespace treefall
