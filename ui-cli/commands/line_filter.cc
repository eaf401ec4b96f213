#include "ui-cli/commands/line_filter.h"

#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <optional>
#include <utility>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"

namespace treefall::cli {
namespace {

constexpr size_t kReadBytes = 64 << 10;
constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";

void AppendUtf8(char32_t code, std::string& out) {
  if (IsSurrogate(code) || IsStrayByte(code)) code = U'\ufffd';
  out += EncodeText({&code, 1});
}

// Reads lines of text, and returns each as soon as it has arrived.
class LineReader {
 public:
  explicit LineReader(int descriptor) : descriptor_(descriptor) {}

  // Returns the next non-blank line in UTF-8, without its terminator, or nothing at the end.
  absl::StatusOr<std::optional<std::string>> Next();

  // The number of the line last returned, from 1. Blank lines count.
  int64_t number() const { return number_; }

 private:
  // Reads until `bytes` are buffered. Returns false if the input ends or fails first.
  bool Fill(size_t bytes);
  void DetectEncoding();
  std::optional<uint32_t> PeekUnit();
  // Appends one line to `line`. Returns false at the end of the input.
  bool ReadLine(std::string& line);

  int descriptor_;
  std::string buffer_;
  size_t at_ = 0;
  bool ended_ = false;
  int error_ = 0;
  size_t unit_bytes_ = 0;
  bool big_endian_ = false;
  bool after_return_ = false;
  int64_t number_ = 0;
};

bool LineReader::Fill(size_t bytes) {
  while (buffer_.size() - at_ < bytes && !ended_) {
    buffer_.erase(0, std::exchange(at_, 0));
    const size_t kept = buffer_.size();
    buffer_.resize(kept + kReadBytes);
    const ssize_t got = read(descriptor_, &buffer_[kept], kReadBytes);
    if (got < 0 && errno != EINTR) error_ = errno;
    ended_ = got == 0 || error_ != 0;
    buffer_.resize(kept + (got > 0 ? got : 0));
  }
  return buffer_.size() - at_ >= bytes;
}

// The first character is a byte-order mark or ASCII, so its zero bytes reveal the encoding.
void LineReader::DetectEncoding() {
  unit_bytes_ = 1;
  if (!Fill(4)) return;
  const std::string_view start = std::string_view(buffer_).substr(0, 4);
  big_endian_ = start[0] == '\0' || start.starts_with("\xfe\xff");
  if (big_endian_) {
    unit_bytes_ = start[1] == '\0' ? 4 : 2;
  } else if (start[1] == '\0' || start.starts_with("\xff\xfe")) {
    unit_bytes_ = start[2] == '\0' && start[3] == '\0' ? 4 : 2;
  }
}

std::optional<uint32_t> LineReader::PeekUnit() {
  if (!Fill(unit_bytes_)) return std::nullopt;
  uint32_t unit = 0;
  for (size_t i = 0; i < unit_bytes_; ++i) {
    unit = unit << 8 | static_cast<uint8_t>(buffer_[at_ + (big_endian_ ? i : unit_bytes_ - 1 - i)]);
  }
  return unit;
}

bool LineReader::ReadLine(std::string& line) {
  while (std::optional<uint32_t> unit = PeekUnit()) {
    at_ += unit_bytes_;
    if (std::exchange(after_return_, *unit == '\r') && *unit == '\n') continue;
    if (*unit == '\n' || *unit == '\r') return true;
    if (unit_bytes_ == 1) {
      line += static_cast<char>(*unit);
      continue;
    }
    if (const uint32_t low = PeekUnit().value_or(0); *unit >> 10 == 0x36 && low >> 10 == 0x37) {
      at_ += unit_bytes_;
      unit = 0x10000 + ((*unit & 0x3ff) << 10 | (low & 0x3ff));  // A surrogate pair.
    }
    AppendUtf8(*unit, line);
  }
  return !line.empty();
}

absl::StatusOr<std::optional<std::string>> LineReader::Next() {
  if (unit_bytes_ == 0) DetectEncoding();
  for (std::string line; ReadLine(line) && error_ == 0; line.clear()) {
    ++number_;
    // Concatenated files each have a byte-order mark.
    if (line.starts_with(kByteOrderMark)) line.erase(0, kByteOrderMark.size());
    if (line.find_first_not_of(" \t") != std::string::npos) return line;
  }
  if (error_ == 0) return std::nullopt;
  return absl::DataLossError(absl::StrCat("cannot read the input: ", std::strerror(error_)));
}

}  // namespace

absl::StatusOr<int> FilterLines(
    Console& console, std::string_view prompt,
    const std::function<absl::StatusOr<std::string>(const std::string& line)>& answer) {
  if (isatty(STDIN_FILENO) != 0) console.PrintMessage(prompt);
  LineReader reader(STDIN_FILENO);
  int exit_status = kExitSuccess;
  while (true) {
    TREEFALL_ASSIGN(const std::optional<std::string> line, reader.Next());
    if (!line) return exit_status;
    const absl::StatusOr<std::string> text = answer(*line);
    if (!text.ok()) {
      console.PrintMessage(absl::StrCat("line ", reader.number(), ": ", text.status().message()));
      exit_status = kExitFailure;
      continue;
    }
    // The calling program may wait for this answer before it writes its next line.
    TREEFALL_TRY(console.Write(*text));
    TREEFALL_TRY(console.Flush());
  }
}

}  // namespace treefall::cli
