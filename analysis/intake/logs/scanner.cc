#include "analysis/intake/logs/scanner.h"

#include <xxhash.h>

#include <algorithm>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "analysis/intake/masking/v1_masking.h"
#include "analysis/intake/report_batch.h"
#include "analysis/intake/traces/python.h"
#include "analysis/intake/v1_report.h"
#include "common/text/unicode.h"

namespace treefall::logs {
namespace {

constexpr size_t kMaxLineBytes = size_t{8} << 20;
constexpr size_t kMaxHeldReports = 1000;
constexpr size_t kMaxSeenHashes = 200'000;

// A fast filter. Each search starts with a byte that is rare in a log.
bool MayBeInTraceback(std::string_view line) {
  for (size_t at = line.find('F'); at != line.npos; at = line.find('F', at + 1)) {
    const std::string_view rest = line.substr(at);
    if (rest.starts_with("File \"") || rest.starts_with("File \\") || rest.starts_with("File \x1b"))
      return true;
  }
  return line.find("(most recent call ") != line.npos || line.find("+-+-") != line.npos ||
         line.find("xception occurred:") != line.npos ||
         line.find("xception was the direct") != line.npos;
}

bool IsUtf8(std::string_view text) {
  unsigned char bits = 0;
  for (const char c : text) bits |= c;
  while (bits >= 0x80 && !text.empty()) {
    const DecodedChar first = DecodeChar(text);
    // A log that is cut off may end inside a character.
    const auto lead = static_cast<unsigned char>(text[0]);
    if (IsStrayByte(first.code))
      return text.size() > 1 && text.size() < 4 && lead >= 0xe0 && (text[1] & 0xc0) == 0x80;
    text.remove_prefix(first.bytes);
  }
  return true;
}

std::string FromLatin1(std::string_view text) {
  std::u32string characters = DecodeText(text);
  for (char32_t& code : characters) code -= IsStrayByte(code) ? kStrayByteBase : 0;
  return EncodeText(characters);
}

// Returns the content that goes into a report's id. It omits a message's later lines, because a
// pipe's timing decides how many of them are read. The stacks are as version 1 had them, so that
// importing a log again after an upgrade adds no duplicates.
std::string ContentOf(const v1::Report& report) {
  std::string content = intake::EncodeStacksAsInV1(report);
  for (const v1::Exception& each : report.exceptions()) {
    content += each.type() + each.message().substr(0, each.message().find('\n'));
  }
  return content;
}

}  // namespace

Scanner::Scanner(std::function<void(v1::Report)> found)
    : on_found_(std::move(found)),
      collector_([this](FoundTraceback found) { Hold(std::move(found)); }),
      records_([this](Line line) { collector_.Add(std::move(line)); },
               [this](const Line& whole) { AddText(whole); }) {}

void Scanner::Add(std::string_view bytes) {
  size_t next_return = bytes.find('\r'), next_feed = bytes.find('\n');
  for (size_t start = 0; start < bytes.size();) {
    if (next_return < start) next_return = bytes.find('\r', start);
    if (next_feed < start) next_feed = bytes.find('\n', start);
    const size_t end = std::min(next_return, next_feed);
    const std::string_view piece = bytes.substr(start, end - start);
    const bool is_same_break =
        std::exchange(is_after_return_, end != bytes.npos && end == next_return) && piece.empty();
    if (end == bytes.npos || !partial_line_.empty())
      partial_line_ += piece.substr(0, kMaxLineBytes - partial_line_.size());
    if (end == bytes.npos) break;
    // "\r\n" is one break, and so is "\r\r\n", but "\r\r" is two.
    if (!is_same_break || (end == next_return && next_feed != end + 1))
      AddLine(partial_line_.empty() ? piece : partial_line_);
    partial_line_.clear();
    start = end + 1;
  }
}

void Scanner::AddLine(std::string_view text) {
  // Concatenated files have byte-order marks in the middle.
  if (text.starts_with("\xEF\xBB\xBF")) text.remove_prefix(3);
  Line& line = ring_[++number_ % ring_.size()];
  if (IsUtf8(text)) {
    line.text = text;
  } else {
    line.text = FromLatin1(text);
  }
  line.number = number_;
  line.history = history_ = XXH3_64bits_withSeed(line.text.data(), line.text.size(), history_);
  if (!collector_.is_busy() && !records_.is_busy() && !MayBeInTraceback(text)) return;
  read_up_to_ = std::max(read_up_to_, number_ - std::min<uint64_t>(number_, ring_.size()));
  while (read_up_to_ < number_) records_.Add(ring_[++read_up_to_ % ring_.size()]);
  Release(held_.size() > kMaxHeldReports ? UINT64_MAX : collector_.first_open_line());
}

void Scanner::AddText(const Line& whole) {
  Collector collector([this](FoundTraceback found) { Hold(std::move(found)); });
  Line line{"", whole.number, whole.history, whole.stream, whole.host, whole.time, whole.service};
  for (const absl::string_view text : absl::StrSplit(whole.text, '\n')) {
    line.text = std::string(text);
    collector.Add(line);
  }
  collector.EndAll(true);
}

void Scanner::Hold(FoundTraceback found) {
  if (seen_.size() > kMaxSeenHashes) seen_.clear();
  // Identical tracebacks with the same timestamp are separate failures, so each gets its own id.
  const std::string content =
      intake::IdOf(found.position + ContentOf(intake::MaskedAsInV1(found.report)));
  found.report.set_id(intake::IdOf(absl::StrCat(content, seen_[content]++)));
  found.report.set_mechanism("import");
  intake::AddWorkerFrames(found.report);
  held_.emplace(found.line, std::move(found.report));
}

void Scanner::Release(uint64_t before_line) {
  while (!held_.empty() && held_.begin()->first < before_line) {
    on_found_(std::move(held_.extract(held_.begin()).mapped()));
  }
}

void Scanner::Pause() {
  collector_.EndComplete();
  Release(UINT64_MAX);
}

void Scanner::Finish() {
  if (!partial_line_.empty()) AddLine(std::exchange(partial_line_, ""));
  records_.Finish();
  collector_.EndAll(false);
  Release(UINT64_MAX);
}

}  // namespace treefall::logs
