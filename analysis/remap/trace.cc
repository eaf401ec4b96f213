#include "analysis/remap/trace.h"

#include <algorithm>

#include "absl/strings/str_format.h"
#include "analysis/remap/maps/columns.h"
#include "analysis/remap/maps/map_urls.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

constexpr int kMaxRemapSteps = 8;
// Larger texts are aligned to find a line, but not just to add columns to a map's answer.
constexpr size_t kMaxColumnAlignmentBytes = size_t{1} << 20;

// Converts the span's columns. Without a text they are unchanged, which is right for ASCII.
TextSpan ConvertColumns(TextSpan span, const SharedDocument& text, ColumnUnit from, ColumnUnit to) {
  if (from == to || text == nullptr) return span;
  const auto convert = to == ColumnUnit::kUtf8 ? Utf8ColumnOf : Utf16ColumnOf;
  if (span.column) span.column = convert(text->lines().Line(span.line), *span.column);
  if (span.end_column) {
    span.end_column =
        convert(text->lines().Line(span.end_line.value_or(span.line)), *span.end_column);
  }
  return span;
}

// Takes one step from `from`. If that fails, the result's `steps` is 0.
class Stepper {
 public:
  Stepper(SourceResolver& resolver, SourceLibrary& library, const TraceResult& from,
          ColumnUnit unit)
      : resolver_(resolver), library_(library), from_(from), unit_(unit) {}

  TraceResult Take(const RemapStep& step) {
    if (step.map == nullptr) return Checked(ByTokens(step));
    if (step.map->map.ok()) return Checked(ByMap(step));
    if (TraceResult to = Checked(ByTokens(step)); to.steps > 0) return to;
    return {.doubt = absl::StrFormat("its source map is not valid: %s",
                                     step.map->map.status().message())};
  }

 private:
  TraceResult Checked(TraceResult to) const {
    if (to.steps == 0) return to;
    to.confidence *= from_.confidence;
    if (to.confidence < kMinRemapConfidence) {
      return {.doubt = absl::StrFormat("its line in %s is uncertain; line %d has a chance of %d%%",
                                       to.file.path, to.span.line,
                                       static_cast<int>(100 * to.confidence))};
    }
    if (to.file.text != nullptr && to.span.line > to.file.text->lines().last_line()) {
      return {.doubt =
                  absl::StrFormat("its source map names line %d of %s, which has only %d",
                                  to.span.line, to.file.path, to.file.text->lines().last_line())};
    }
    to.steps += from_.steps;
    to.by_tokens |= from_.by_tokens;
    to.ignored |= from_.ignored;
    if (to.name.empty()) to.name = from_.name;
    return to;
  }

  TraceResult ByMap(const RemapStep& step) {
    const SourceMap& map = *step.map->map;
    const auto mapped =
        map.Find(ConvertColumns(from_.span, from_.file.text, unit_, ColumnUnit::kUtf16));
    if (!mapped) return {.doubt = "its source map has nothing for this place"};
    const SourceMap::Source& source = map.sources()[mapped->source];
    TraceResult to{.steps = 1, .confidence = mapped->confidence, .ignored = source.ignored};
    if (!step.sources.empty() && map.sources().size() == 1) {
      to.file = step.sources.front();
    } else if (source.file) {
      to.file.path = ResolveReference(step.map_path, *source.file);
    } else {
      return {.doubt = "its source map names no file for this place"};
    }
    if (to.file.text == nullptr) to.file.text = library_.Content(*step.map, mapped->source);
    if (to.file.text == nullptr) to.file.text = resolver_.TextAt(to.file.path);
    to.span = ConvertColumns(mapped->span, to.file.text, ColumnUnit::kUtf16, unit_);
    to.name = mapped->name.value_or("");
    if (!from_.span.column) {
      to.span = {to.span.line};
    } else if (mapped->whole_line && *from_.span.column > 0) {
      to.span = ColumnsByTokens(to).value_or(TextSpan{to.span.line});
    }
    return to;
  }

  // Adds columns to the answer of a map that has only lines.
  std::optional<TextSpan> ColumnsByTokens(const TraceResult& to) {
    for (const SharedDocument& text : {from_.file.text, to.file.text}) {
      if (text == nullptr || text->text().size() > kMaxColumnAlignmentBytes) return std::nullopt;
    }
    const TraceResult aligned = Align(to.file);
    if (aligned.steps == 0 || aligned.span.line != to.span.line) return std::nullopt;
    return aligned.span;
  }

  TraceResult ByTokens(const RemapStep& step) {
    TraceResult best;
    for (const SourceFile& source : step.sources) {
      TraceResult each = Align(source);
      if (best.steps == 0 || (each.steps > 0 && each.confidence > best.confidence)) {
        best = std::move(each);
      }
    }
    if (step.is_guess) best.doubt.clear();
    return best;
  }

  TraceResult Align(const SourceFile& source) {
    for (const SourceFile* file : {&from_.file, &source}) {
      if (file->text == nullptr) return {.doubt = "the text of " + file->path + " is missing"};
    }
    const auto alignment = library_.Align(*from_.file.text, *source.text);
    const auto aligned =
        alignment->Find(ConvertColumns(from_.span, from_.file.text, unit_, ColumnUnit::kUtf8));
    if (!aligned) return {.doubt = "nothing in " + source.path + " matches this place"};
    return {1,
            source,
            from_.span.column ? ConvertColumns(aligned->span, source.text, ColumnUnit::kUtf8, unit_)
                              : TextSpan{aligned->span.line},
            aligned->name.value_or(""),
            aligned->confidence,
            /*by_tokens=*/true};
  }

  SourceResolver& resolver_;
  SourceLibrary& library_;
  const TraceResult& from_;
  const ColumnUnit unit_;
};

}  // namespace

TraceResult Trace(SourceResolver& resolver, SourceLibrary& library, const TextSpan& span,
                  ColumnUnit unit) {
  TraceResult at{.file = resolver.generated(), .span = span};
  std::vector<SharedMap> used;
  while (at.steps < kMaxRemapSteps) {
    const std::optional<RemapStep> step = resolver.StepFrom(at.file, at.steps == 0);
    if (!step) break;
    if (step->map != nullptr) {
      if (std::ranges::count(used, step->map->key, &DecodedMap::key) > 0) break;
      used.push_back(step->map);
    }
    TraceResult next = Stepper(resolver, library, at, unit).Take(*step);
    if (next.steps == 0) {
      if (at.steps == 0) at.doubt = std::move(next.doubt);
      break;
    }
    at = std::move(next);
  }
  for (std::string* text : {&at.file.path, &at.name, &at.doubt})
    *text = Shorten(*text, kMaxRemappedTextBytes);
  return at;
}

}  // namespace treefall
