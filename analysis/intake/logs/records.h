#pragma once

#include <functional>
#include <map>
#include <string>

#include "analysis/intake/logs/line.h"
#include "analysis/json/reader.h"

namespace treefall::logs {

// Takes off what wraps a program's output: colour, the records of Docker and the CRI, JSON, and the
// escapes that keep a message on one line.
class Records {
 public:
  // `on_text` gets one that has many lines, all from the same record.
  Records(std::function<void(Line)> on_line, std::function<void(const Line&)> on_text)
      : on_line_(std::move(on_line)), on_text_(std::move(on_text)) {}

  void Add(Line line, int depth = 0);
  // Gives up the lines whose last piece has not come.
  void Finish();

  bool is_busy() const { return !pieces_.empty(); }

 private:
  bool AddOfCri(Line& line, int depth);
  bool AddOfJson(const Line& line, int depth);
  bool AddTexts(const foreign::Json& json, const Line& record, std::vector<std::string>& seen,
                int depth);
  void AddOfLogfmt(const Line& line, int depth);
  void AddEscaped(const Line& line);
  void AddPiece(Line piece, bool is_last, int depth);

  std::function<void(Line)> on_line_;
  std::function<void(const Line&)> on_text_;
  std::map<std::string, Line> pieces_;  // By stream.
  bool ends_lines_ = false;  // Whether a record in the format of Docker has had a newline.
};

}  // namespace treefall::logs
