// Parses the lines of a printed Python traceback that describe one frame.
#include <re2/re2.h>

#include <algorithm>
#include <set>

#include "analysis/graph/frames.h"
#include "analysis/intake/traces/python.h"
#include "analysis/intake/v1_report.h"
#include "analysis/text/python_strings.h"
#include "common/in_app/in_app.h"
#include "common/in_app/paths.h"
#include "common/text/unicode.h"

namespace treefall::intake {
namespace {

constexpr size_t kIndent = 4;
// Elided lines become blank lines. In a longer statement, the line that counts them is kept as
// text.
constexpr int kMaxElidedLines = 2000;

std::string_view Dedented(std::string_view line) {
  return line.substr(std::min({kIndent, line.find_first_not_of(' '), line.size()}));
}

bool IsCarets(std::string_view line) {
  return line.find_first_not_of(" \t^~") == line.npos && line.find_first_of("^~") != line.npos;
}

// Converts a caret's position, which is in terminal cells, to a byte offset in `line`.
int32_t ByteAt(std::string_view line, size_t cell) {
  size_t at = 0;
  for (size_t cells = 0; cells < cell && at < line.size();) {
    const DecodedChar next = DecodeChar(line.substr(at));
    cells += IsEastAsianWide(next.code, {3, 13, 0}) ? 2 : 1;
    at += next.bytes;
  }
  return static_cast<int32_t>(at);
}

}  // namespace

bool IsInAppPythonFrame(const v1::Frame& frame) {
  // `dataclasses` generates such methods.
  if (frame.file() == "<string>" && frame.function().starts_with("__")) return false;
  std::string path = frame.file();
  std::ranges::replace(path, '\\', '/');
  static const RE2 on_windows(R"((?i)/(python[^/]*|\d\.\d+\.\d+/x\d\d|[a-z]*conda\d?)/lib/)",
                              RE2::Latin1);
  return IsPythonFileInApp({}, path, frame.module()) &&
         (path.starts_with('/') || !RE2::PartialMatch(path, on_windows));
}

bool IsCythonFile(std::string_view file) {
  return paths::EndsWithAny(file, {".pyx", ".pxi", ".pxd", "stringsource"});
}

void DecideInAppByNeighbors(v1::Stack& stack) {
  const auto is_unplaced = [](const v1::Frame& frame) {
    return frame.file().starts_with('<') || IsCythonFile(frame.file());
  };
  if (std::ranges::none_of(stack.frames(), is_unplaced)) return;
  std::set<std::string_view> own_folders, scripts;
  for (const v1::Frame& frame : stack.frames()) {
    // With `python -c` or `exec`, the application's own functions have such a file name.
    if (frame.function() == "<module>") scripts.insert(frame.file());
    if (!frame.in_app() || is_unplaced(frame)) continue;
    const std::string_view file = frame.file(), folder = file.substr(0, file.rfind('/'));
    own_folders.insert(folder.substr(folder.rfind('/') + 1));
  }
  for (int at = 0; at < stack.frames_size(); ++at) {
    v1::Frame& frame = *stack.mutable_frames(at);
    const std::string_view function = frame.function();
    if (IsCythonFile(frame.file()) && !frame.file().starts_with('/')) {
      // Cython prints a function with its module, which says whose it is.
      ChangeInApp(frame, own_folders.contains(function.substr(0, function.find('.'))));
    } else if (frame.file().starts_with('<') && !function.starts_with('<') &&
               !scripts.contains(frame.file()) && at + 1 < stack.frames_size() &&
               LocationOf({.path = stack.frames(at + 1).file()}, {}) ==
                   PythonLocation::kInstalledPackage) {
      // A wrapper that a library generated calls into that library.
      ChangeInApp(frame, false);
    }
  }
}

std::optional<v1::Frame> ParseFileLine(std::string_view line) {
  static const RE2 pattern(R"re(  File "(.*)", line (-?\d{1,9}|None|\?\?\?)(?:,? in (.+?))?\s*)re",
                           RE2::Latin1);
  std::string file, number, function;
  if (!line.starts_with("  File \"") ||
      !RE2::FullMatch({line.data(), line.size()}, pattern, &file, &number, &function)) {
    return std::nullopt;
  }
  v1::Frame frame;
  frame.set_language("python");
  frame.set_file(file);
  frame.set_function(function);
  frame.set_in_app(IsInAppV1(frame));
  ChangeInApp(frame, IsInAppPythonFrame(frame));
  if (number[0] >= '0' && number[0] <= '9') {
    frame.set_line(std::stoi(number));
    frame.set_end_line(frame.line());
  }
  return frame;
}

void AddSource(const std::vector<std::string_view>& under, v1::Frame& frame, Excerpts& excerpts) {
  static const RE2 elision(R"( *\.\.\.<(\d+) lines?>\.\.\.)");
  std::string lines;
  std::string_view last;
  int count = 0;
  for (const std::string_view whole : under) {
    const std::string_view line = Dedented(whole);
    int elided = 0;
    const std::string_view bare = line.substr(std::min(line.find_first_not_of(' '), line.size()));
    if (bare.starts_with("│") || bare.starts_with("└")) continue;  // loguru draws values here.
    if (count > 0 && IsCarets(line)) {
      if (count == 1) frame.set_column(ByteAt(last, line.find_first_of("^~")));
      if (frame.has_column()) frame.set_end_column(ByteAt(last, line.find_last_of("^~") + 1));
    } else if (RE2::FullMatch({line.data(), line.size()}, elision, &elided) &&
               count + int64_t{elided} < kMaxElidedLines) {
      lines.append(elided, '\n');
      count += elided;
    } else {
      lines.append(last = line) += '\n';
      frame.clear_end_column();
      ++count;
    }
  }
  if (count == 0 || !frame.has_line()) return;
  frame.set_end_line(frame.line() + count - 1);
  excerpts.Attach(frame, frame.line(), std::move(lines));
}

v1::SyntaxError SyntaxErrorAt(const v1::Frame& place, const std::vector<std::string_view>& under) {
  v1::SyntaxError error;
  error.set_filename(place.file());
  error.set_line(std::to_string(place.line()));
  if (under.empty()) return error;
  error.set_text(std::string(Dedented(under.front())) + "\n");
  if (const std::string_view carets = Dedented(under.back());
      under.size() > 1 && IsCarets(carets)) {
    error.set_end_line(error.line());
    error.set_offset(static_cast<int64_t>(carets.find_first_of("^~")) + 1);
    error.set_end_offset(static_cast<int64_t>(carets.find_last_of("^~")) + 2);
  }
  return error;
}

}  // namespace treefall::intake
