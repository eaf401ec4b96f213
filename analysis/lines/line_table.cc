#include "analysis/lines/line_table.h"

#include <algorithm>
#include <optional>
#include <utility>

#include "absl/strings/str_format.h"
#include "analysis/text/python_version.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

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
