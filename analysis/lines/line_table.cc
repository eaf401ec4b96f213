#include "analysis/lines/line_table.h"

#include <algorithm>
#include <optional>
#include <string_view>
#include <utility>

#include "absl/strings/str_format.h"
#include "analysis/text/python_version.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

using Spans = std::vector<LineSpan>;

constexpr int32_t kUnknown = LineSpan::kUnknown;
constexpr int kUnitBytes = 2;
constexpr std::string_view kTooLarge = "a line, column or offset does not fit in 32 bits";

absl::Status Damaged(size_t byte, std::string_view cause) {
  return absl::InvalidArgumentError(absl::StrFormat(
      "the line table is damaged at byte %d: %s; check that it is whole and of this Python version",
      byte, std::string(cause)));
}

bool Fits(int64_t value) {
  return value > kUnknown && value <= std::numeric_limits<int32_t>::max();
}

int32_t UnlessMinusOne(int64_t value) {
  return value == -1 ? kUnknown : static_cast<int32_t>(value);
}

// `co_lnotab` and 3.10's `co_linetable` are both sequences of byte pairs:
//   +-------------------+------------+
//   | bytes of bytecode | line delta |
//   +-------------------+------------+
// In an lnotab the delta applies after those bytes, and in a linetable before them. A jump that is
// too large for one pair is split over several, which needs no special handling.
absl::StatusOr<Spans> ReadPairs(const v1::LineTable& table) {
  constexpr int kNoLineDelta = -128;
  const std::string_view bytes = table.table();
  if (bytes.size() % 2 != 0) return Damaged(bytes.size() - 1, "its last pair is cut short");
  const bool is_lnotab = table.format() != v1::LineTable::FORMAT_LINETABLE;
  const bool is_signed = table.format() != v1::LineTable::FORMAT_LNOTAB_UNSIGNED;
  Spans spans;
  int64_t end = 0;
  int64_t line = table.first_line();
  for (size_t at = 0; at < bytes.size(); at += 2) {
    const int length = static_cast<uint8_t>(bytes[at]);
    int delta = static_cast<uint8_t>(bytes[at + 1]);
    if (is_signed && delta >= 128) delta -= 256;
    int64_t span_line = line;
    if (is_lnotab) {
      line += delta;
    } else {
      if (delta != kNoLineDelta) line += delta;
      span_line = delta == kNoLineDelta || line < 0 ? kUnknown : line;
    }
    end += length;
    if (!Fits(line) || !Fits(end)) return Damaged(at, kTooLarge);
    if (length > 0) spans.push_back({end, static_cast<int32_t>(span_line)});
  }
  if (is_lnotab) spans.push_back({LineSpan::kOpenEnd, static_cast<int32_t>(line)});
  return spans;
}

// Reads the bytes after a location entry's first byte. Only a first byte has its top bit set.
class EntryBody {
 public:
  EntryBody(std::string_view bytes, size_t at) : bytes_(bytes), at_(at) {}

  size_t at() const { return at_; }
  // After an error, all reads return 0.
  const std::optional<std::string_view>& error() const { return error_; }

  int64_t Byte() {
    if (!error_ && (at_ == bytes_.size() || (bytes_[at_] & 0x80) != 0)) {
      error_ = "an entry is cut short";
    }
    return error_ ? 0 : bytes_[at_++];
  }

  // Six bits in each byte, lowest first. Bit 6 is set if more bytes follow.
  int64_t Varint() {
    int64_t value = 0;
    for (int shift = 0; shift < 32; shift += 6) {
      const int64_t byte = Byte();
      value |= (byte & 0x3F) << shift;
      if ((byte & 0x40) == 0) return value;
    }
    error_ = kTooLarge;
    return 0;
  }

  // The lowest bit is the sign.
  int64_t SignedVarint() {
    const int64_t value = Varint();
    return (value & 1) != 0 ? -(value >> 1) : value >> 1;
  }

 private:
  std::string_view bytes_;
  size_t at_;
  std::optional<std::string_view> error_;
};

// A location entry starts with the byte 1FFFFUUU: F is its form, and U + 1 its code units.
//   form    line delta       then
//   0-9     0                one byte 0CCCWWWW: the column is 8 * form + C, and the width W
//   10-12   form - 10        the column and the end column, a byte each
//   13      signed varint    nothing: no columns
//   14      signed varint    varints: end line - line, column + 1, end column + 1
//   15      none             nothing: no position at all
constexpr int kOneLineForm = 10;
constexpr int kNoColumnsForm = 13;
constexpr int kLongForm = 14;
constexpr int kNoPositionForm = 15;

absl::StatusOr<Spans> ReadLocations(const v1::LineTable& table) {
  const std::string_view bytes = table.table();
  Spans spans;
  int64_t end = 0;
  int64_t line = table.first_line();
  for (size_t at = 0; at < bytes.size();) {
    const int first_byte = static_cast<uint8_t>(bytes[at]);
    if (first_byte < 0x80) return Damaged(at, "no entry starts here");
    const int form = first_byte >> 3 & 0xF;
    EntryBody body(bytes, at + 1);
    int64_t more_lines = 0;
    int64_t column = -1;
    int64_t end_column = -1;
    if (form < kOneLineForm) {
      const int64_t packed = body.Byte();
      column = 8 * form + (packed >> 4);
      end_column = column + (packed & 0xF);
    } else if (form < kNoColumnsForm) {
      line += form - kOneLineForm;
      column = body.Byte();
      end_column = body.Byte();
    } else if (form != kNoPositionForm) {
      line += body.SignedVarint();
      if (form == kLongForm) {
        more_lines = body.Varint();
        column = body.Varint() - 1;
        end_column = body.Varint() - 1;
      }
    }
    if (body.error()) return Damaged(body.at(), *body.error());
    end += kUnitBytes * ((first_byte & 7) + 1);
    for (const int64_t value : {end, line, line + more_lines, column, end_column}) {
      if (!Fits(value)) return Damaged(at, kTooLarge);
    }
    spans.push_back(form == kNoPositionForm
                        ? LineSpan{end}
                        : LineSpan{end, UnlessMinusOne(line), UnlessMinusOne(line + more_lines),
                                   UnlessMinusOne(column), UnlessMinusOne(end_column)});
    at = body.at();
  }
  return spans;
}

absl::StatusOr<Spans> ReadPositions(const v1::LineTable& table) {
  const auto& numbers = table.positions();
  if (numbers.size() % 4 != 0) {
    return absl::InvalidArgumentError(absl::StrFormat(
        "the line table has %d numbers in its positions; send four for each instruction",
        numbers.size()));
  }
  Spans spans;
  int64_t end = 0;
  for (int at = 0; at < numbers.size(); at += 4) {
    const auto field = [&](int index) { return UnlessMinusOne(numbers[at + index]); };
    end += kUnitBytes;
    spans.push_back({end, field(0), field(1), field(2), field(3)});
  }
  return spans;
}

// The spans of `table`, none of them empty. InvalidArgument, naming the byte, if it is damaged.
absl::StatusOr<std::vector<LineSpan>> ReadLineSpans(const v1::LineTable& table) {
  switch (table.format()) {
    case v1::LineTable::FORMAT_LNOTAB_UNSIGNED:
    case v1::LineTable::FORMAT_LNOTAB_SIGNED:
    case v1::LineTable::FORMAT_LINETABLE:
      return ReadPairs(table);
    case v1::LineTable::FORMAT_LOCATIONS:
      return ReadLocations(table);
    case v1::LineTable::FORMAT_POSITIONS:
      return ReadPositions(table);
    default:
      return absl::InvalidArgumentError(absl::StrFormat(
          "line table format %d is not known; set the format, or send FORMAT_POSITIONS",
          table.format()));
  }
}

absl::Status CheckDraftColumns(const v1::LineTable& table) {
  const std::string_view columns = table.draft_columns();
  if (columns.empty()) return absl::OkStatus();
  if (table.format() == v1::LineTable::FORMAT_LOCATIONS ||
      table.format() == v1::LineTable::FORMAT_POSITIONS) {
    return absl::InvalidArgumentError(
        "this line table's format has columns of its own; leave the draft column table out");
  }
  if (columns.size() % 2 != 0) {
    return absl::InvalidArgumentError(absl::StrFormat(
        "the column table is damaged at byte %d: its last pair is cut short; send two bytes for "
        "each instruction",
        columns.size() - 1));
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<v1::LineTable::Format> LineTableFormatOf(std::string_view python_version) {
  const std::optional<PythonVersion> version = ParsePythonVersion(python_version);
  if (!version) {
    return absl::InvalidArgumentError(absl::StrFormat(
        R"("%s" is not a Python version; write one such as "3.12")", ToValidUtf8(python_version)));
  }
  if (*version < PythonVersion{3, 6}) return v1::LineTable::FORMAT_LNOTAB_UNSIGNED;
  if (*version < PythonVersion{3, 10}) return v1::LineTable::FORMAT_LNOTAB_SIGNED;
  if (*version < PythonVersion{3, 11}) return v1::LineTable::FORMAT_LINETABLE;
  return v1::LineTable::FORMAT_LOCATIONS;
}

absl::StatusOr<DecodedLineTable> DecodedLineTable::Decode(const v1::LineTable& table) {
  absl::StatusOr<std::vector<LineSpan>> spans = ReadLineSpans(table);
  if (!spans.ok()) return spans.status();
  if (absl::Status status = CheckDraftColumns(table); !status.ok()) return status;
  DecodedLineTable decoded;
  decoded.spans_ = *std::move(spans);
  decoded.draft_columns_ = table.draft_columns();
  const std::vector<LineSpan>& all = decoded.spans_;
  for (size_t i = 0; i < all.size(); ++i) {
    if (i + 1 == all.size() || all[i + 1].line != all[i].line) {
      decoded.run_ends_.push_back(all[i].end);
    }
  }
  return decoded;
}

v1::Position DecodedLineTable::Locate(int32_t offset) const {
  v1::Position position;
  const auto span = std::ranges::upper_bound(spans_, offset, {}, &LineSpan::end);
  if (offset < 0 || span == spans_.end()) return position;
  if (span->line != LineSpan::kUnknown) position.set_line(span->line);
  if (span->end_line != LineSpan::kUnknown) position.set_end_line(span->end_line);
  if (span->column != LineSpan::kUnknown) position.set_column(span->column);
  if (span->end_column != LineSpan::kUnknown) position.set_end_column(span->end_column);
  AddDraftColumns(offset, position);

  const auto run_end = std::ranges::upper_bound(run_ends_, offset);
  position.set_start(run_end == run_ends_.begin() ? 0 : static_cast<int32_t>(run_end[-1]));
  if (*run_end != LineSpan::kOpenEnd) position.set_end(static_cast<int32_t>(*run_end));
  return position;
}

void DecodedLineTable::AddDraftColumns(int32_t offset, v1::Position& position) const {
  const size_t at = offset - offset % 2;
  if (at >= draft_columns_.size() || !position.has_line()) return;
  const int start = static_cast<uint8_t>(draft_columns_[at]);
  const int end = static_cast<uint8_t>(draft_columns_[at + 1]);
  if (start == 0) return;
  position.set_end_line(position.line());
  position.set_column(start - 1);
  if (end != 0) position.set_end_column(end - 1);
}

absl::StatusOr<v1::LocateResponse> Locate(const v1::LocateRequest& request) {
  const absl::StatusOr<DecodedLineTable> table = DecodedLineTable::Decode(request.table());
  if (!table.ok()) return table.status();
  v1::LocateResponse response;
  for (const int32_t offset : request.offsets()) {
    if (offset < 0) {
      return absl::InvalidArgumentError(
          absl::StrFormat("offset %d is negative; offsets count bytes of bytecode from 0", offset));
    }
    *response.add_positions() = table->Locate(offset);
  }
  return response;
}

}  // namespace treefall
