// Unwraps a program's output from what surrounds it in a log: colour codes, the records of Docker
// and the CRI, JSON, logfmt, and the escapes that keep a message on one line.
#pragma once

#include <functional>
#include <map>
#include <string>

#include "analysis/intake/logs/line.h"
#include "analysis/json/reader.h"

namespace treefall::logs {

class RecordDecoder {
 public:
  // `on_line` gets single lines. `on_text` gets a multi-line text that came from one record.
  RecordDecoder(std::function<void(Line)> on_line, std::function<void(const Line&)> on_text)
      : on_line_(std::move(on_line)), on_text_(std::move(on_text)) {}

  void Add(Line line, int depth = 0);
  // Emits the split lines whose last piece never arrived.
  void Finish();

  bool is_busy() const { return !pieces_.empty(); }

 private:
  bool AddCri(Line& line, int depth);
  bool AddJson(const Line& line, int depth);
  bool AddTexts(const Json& json, const Line& record, std::vector<std::string>& seen, int depth);
  void AddLogfmt(const Line& line, int depth);
  void AddEscaped(const Line& line);
  void AddPiece(Line piece, bool is_last, int depth);

  std::function<void(Line)> on_line_;
  std::function<void(const Line&)> on_text_;
  std::map<std::string, Line> pieces_;  // The start of a split line, by stream.
  bool ends_lines_ = false;  // Whether any record in Docker's format has ended in a newline.
};

}  // namespace treefall::logs
