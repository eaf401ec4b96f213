#pragma once

#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/text/source_lines.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Draws the frames of one report, which must outlive this, as must the page.
class StackView {
 public:
  // Whose stack it is.
  struct Details {
    // Its locals and crossings are drawn with the frames.
    const v1::Exception* exception = nullptr;
    bool is_group = false;
  };

  StackView(const v1::Report& report, const PrettyFormatOptions& options, Page& page)
      : options_(options), page_(page), sources_(report) {}

  // Draws a stack, folded. Once a report has had very many frames, each gets a single line.
  void Draw(const v1::Stack& stack, const Details& details);

  // For a stack that has been drawn before, at `place`: only its crossings, the frames with
  // locals, and the innermost.
  void DrawAgain(const v1::Stack& stack, const Details& details, std::string_view place);

  // Whether any frame went without its source and locals because there were so many.
  bool abridged() const { return abridged_; }

 private:
  bool TakeDetail();
  void DrawCrossing(const v1::Crossing& crossing);
  void DrawPlace(const v1::Frame& frame);
  void DrawSource(const v1::Frame& frame);
  void DrawRemapping(const v1::Remapping& remapping);
  void DrawLocals(const v1::Locals& locals);

  const PrettyFormatOptions& options_;
  Page& page_;
  ReportSources sources_;
  absl::flat_hash_map<const SourceLines*, std::vector<Style>> highlights_;
  int detailed_frames_ = 0;
  bool abridged_ = false;
};

}  // namespace treefall
