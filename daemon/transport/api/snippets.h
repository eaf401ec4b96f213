// The source lines that the dashboard shows around a report's frames.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "analysis/json/writer.h"
#include "analysis/render/pretty/terminal_text.h"
#include "analysis/text/source_lines.h"

namespace treefall::api {

// Each line is split into spans by syntax and by the failing expression, so that the page need not
// count columns. The report must outlive this object.
class Snippets {
 public:
  explicit Snippets(const v1::Report& report) : sources_(report) {}

  // Returns the index of the frame's snippet, or nothing if it has no source or the limit on
  // snippets is reached.
  std::optional<size_t> Add(const v1::Frame& frame);
  void Write(JsonWriter& json) const;

 private:
  std::string Encode(const v1::Frame& frame, const SourceLines& lines);

  ReportSources sources_;
  std::map<const SourceLines*, std::vector<Style>> styles_;
  std::map<std::string, size_t> indexes_;
  std::vector<std::string> encoded_;
};

}  // namespace treefall::api
