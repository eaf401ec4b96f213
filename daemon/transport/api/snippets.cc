#include "daemon/transport/api/snippets.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "analysis/render/common/facts.h"
#include "analysis/render/common/frame_text.h"
#include "analysis/render/pretty/highlight.h"

namespace treefall::api {
namespace {

constexpr size_t kMaxSnippets = 2000;
constexpr int64_t kContextLines = 3;
constexpr int64_t kMaxMarkedLines = 12;
constexpr size_t kMaxLineBytes = 400;

std::string_view NameOf(Style style) {
  return style == Style::kKeyword  ? "keyword"
         : style == Style::kString ? "string"
         : style == Style::kNumber ? "number"
         : style == Style::kFaint  ? "comment"
                                   : "";
}

}  // namespace

std::optional<size_t> Snippets::Add(const v1::Frame& frame) {
  const SourceLines* lines = SourceChanged(frame) ? nullptr : sources_.For(frame);
  if (lines == nullptr || lines->Line(frame.line()).empty()) return std::nullopt;
  const std::string key =
      absl::StrCat(frame.source(), frame.line(), " ", frame.end_line(), " ",
                   frame.has_column() ? frame.column() : -1, " ", frame.end_column());
  if (!indexes_.contains(key) && encoded_.size() == kMaxSnippets) return std::nullopt;
  const auto [known, is_new] = indexes_.try_emplace(key, encoded_.size());
  if (is_new) encoded_.push_back(Encode(frame, *lines));
  return known->second;
}

std::string Snippets::Encode(const v1::Frame& frame, const SourceLines& lines) {
  const auto [styled, is_new] = styles_.try_emplace(&lines);
  if (is_new) styled->second = Highlight(frame, lines);
  const std::vector<Style>& styles = styled->second;

  const int64_t line = frame.line();
  const int64_t end_line = std::clamp<int64_t>(frame.end_line(), line, lines.size());
  const char* const top = lines.Line(1).data();
  const auto offset = [&](int64_t number, std::optional<int32_t> column) -> size_t {
    const std::string_view text = WithoutTerminator(lines.Line(number));
    const int64_t bytes = column ? BytesOfColumn(frame, text, *column) : std::ssize(text);
    return text.data() - top + std::clamp<int64_t>(bytes, 0, std::ssize(text));
  };
  const size_t from = frame.has_column() ? offset(line, frame.column()) : 0;
  const size_t to = !frame.has_column()      ? 0
                    : frame.has_end_column() ? offset(end_line, frame.end_column())
                                             : offset(end_line, std::nullopt);

  JsonWriter json;
  const int64_t first = std::max<int64_t>(line - kContextLines, 1);
  const int64_t last =
      std::min<int64_t>(std::min(end_line, line + kMaxMarkedLines) + kContextLines, lines.size());
  json.BeginObject().Key("first_line").Number(first).Key("lines").BeginArray();
  for (int64_t number = first; number <= last; ++number) {
    const std::string_view whole = WithoutTerminator(lines.Line(number));
    const int64_t focus = number == line ? static_cast<int64_t>(from) - (whole.data() - top) : 0;
    const std::string_view shown = WindowAround(whole, focus, kMaxLineBytes);
    const size_t indent =
        whole.data() - top + std::min(whole.find_first_not_of(" \t"), whole.size());
    const auto kind = [&](size_t at) {
      return std::pair(at < styles.size() ? styles[at] : Style::kPlain,
                       at >= std::max(from, indent) && at < to);
    };
    const auto write = [&](std::string_view text, Style style, bool is_marked) {
      json.BeginArray().Text(text).Text(NameOf(style)).Bool(is_marked).EndArray();
    };
    json.BeginArray();
    if (shown.begin() != whole.begin()) write("…", Style::kFaint, false);
    const size_t end = shown.data() - top + shown.size();
    for (size_t at = shown.data() - top, next = at; at < end; at = next) {
      // A span must not end inside a UTF-8 character.
      while (next < end && (kind(next) == kind(at) || (top[next] & 0xc0) == 0x80)) ++next;
      write({top + at, next - at}, kind(at).first, kind(at).second);
    }
    if (shown.end() != whole.end()) write("…", Style::kFaint, false);
    json.EndArray();
  }
  json.EndArray().EndObject();
  return std::move(json).Finish();
}

void Snippets::Write(JsonWriter& json) const {
  json.BeginArray();
  for (const std::string& snippet : encoded_) json.Literal(snippet);
  json.EndArray();
}

}  // namespace treefall::api
