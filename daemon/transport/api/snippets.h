#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "analysis/json/writer.h"
#include "analysis/render/pretty/terminal_text.h"
#include "analysis/text/source_lines.h"

namespace treefall::api {

// The lines around frames, cut into pieces by their syntax and by the failing expression, so that a
// page need count no columns. The report must outlive it.
class Snippets {
 public:
  explicit Snippets(const v1::Report& report) : sources_(report) {}

  // Nothing if the frame has no text to show, or there are very many.
  std::optional<size_t> Add(const v1::Frame& frame);
  void Write(JsonWriter& json) const;

 private:
  std::string Make(const v1::Frame& frame, const SourceLines& lines);

  ReportSources sources_;
  std::map<const SourceLines*, std::vector<Style>> styles_;
  std::map<std::string, size_t> known_;
  std::vector<std::string> made_;
};

}  // namespace treefall::api
