#include "analysis/remap/trace.h"

#include <algorithm>

#include "absl/strings/str_format.h"
#include "analysis/remap/maps/columns.h"
#include "analysis/remap/maps/map_urls.h"

namespace treefall {
namespace {

constexpr int kMostSteps = 8;
// Larger texts are aligned for a line, but not for columns alone.
constexpr size_t kMostBytesForColumns = size_t{1} << 20;

// With no text, columns stay as they are, which is right for ASCII.
TextSpan InUnit(TextSpan span, const SharedDocument& text, ColumnUnit from, ColumnUnit to) {
  if (from == to || text == nullptr) return span;
  const auto convert = to == ColumnUnit::kUtf8 ? Utf8ColumnOf : Utf16ColumnOf;
  if (span.column) span.column = convert(text->lines().Line(span.line), *span.column);
  if (span.end_column) {
    span.end_column =
        convert(text->lines().Line(span.end_line.value_or(span.line)), *span.end_column);
  }
  return span;
}

// One step from `from`. Where it cannot be taken, the answer has `steps` 0.
class Stepper {
 public:
  Stepper(Ancestry& ancestry, Library& library, const Traced& from, ColumnUnit unit)
      : ancestry_(ancestry), library_(library), from_(from), unit_(unit) {}

  Traced Take(const Step& step) {
    if (step.map == nullptr) return Checked(ByTokens(step));
    if (step.map->map.ok()) return Checked(ByMap(step));
    if (Traced to = Checked(ByTokens(step)); to.steps > 0) return to;
    return {.doubt = absl::StrFormat("its source map is not valid: %s",
                                     step.map->map.status().message())};
  }

 private:
  Traced Checked(Traced to) const {
    if (to.steps == 0) return to;
    to.confidence *= from_.confidence;
    if (to.confidence < kLeastConfidence) {
      return {.doubt = absl::StrFormat("its line in %s is uncertain; line %d has a chance of %d%%",
                                       to.file.path, to.span.line,
                                       static_cast<int>(100 * to.confidence))};
    }
    if (to.file.text != nullptr && to.span.line > to.file.text->lines().size()) {
      return {.doubt = absl::StrFormat("its source map names line %d of %s, which has only %d",
                                       to.span.line, to.file.path, to.file.text->lines().size())};
    }
    to.steps += from_.steps;
    to.by_tokens |= from_.by_tokens;
    to.ignored |= from_.ignored;
    if (to.name.empty()) to.name = from_.name;
    return to;
  }

  Traced ByMap(const Step& step) {
    const SourceMap& map = *step.map->map;
    const auto mapped = map.Find(InUnit(from_.span, from_.file.text, unit_, ColumnUnit::kUtf16));
    if (!mapped) return {.doubt = "its source map has nothing for this place"};
    const SourceMap::Source& source = map.sources()[mapped->source];
    Traced to{.steps = 1, .confidence = mapped->confidence, .ignored = source.ignored};
    if (!step.sources.empty() && map.sources().size() == 1) {
      to.file = step.sources.front();
    } else if (source.file) {
      to.file.path = ResolveReference(step.map_path, *source.file);
    } else {
      return {.doubt = "its source map names no file for this place"};
    }
    if (to.file.text == nullptr) to.file.text = library_.Content(*step.map, mapped->source);
    if (to.file.text == nullptr) to.file.text = ancestry_.TextAt(to.file.path);
    to.span = InUnit(mapped->span, to.file.text, ColumnUnit::kUtf16, unit_);
    to.name = mapped->name.value_or("");
    if (!from_.span.column) {
      to.span = {to.span.line};
    } else if (mapped->whole_line && *from_.span.column > 0) {
      to.span = ColumnsByTokens(to).value_or(TextSpan{to.span.line});
    }
    return to;
  }

  // For a map that knows only lines.
  std::optional<TextSpan> ColumnsByTokens(const Traced& to) {
    for (const SharedDocument& text : {from_.file.text, to.file.text}) {
      if (text == nullptr || text->text().size() > kMostBytesForColumns) return std::nullopt;
    }
    const Traced aligned = Align(to.file);
    if (aligned.steps == 0 || aligned.span.line != to.span.line) return std::nullopt;
    return aligned.span;
  }

  Traced ByTokens(const Step& step) {
    Traced best;
    for (const File& source : step.sources) {
      Traced each = Align(source);
      if (best.steps == 0 || (each.steps > 0 && each.confidence > best.confidence)) {
        best = std::move(each);
      }
    }
    if (step.is_guess) best.doubt.clear();
    return best;
  }

  Traced Align(const File& source) {
    for (const File* file : {&from_.file, &source}) {
      if (file->text == nullptr) return {.doubt = "the text of " + file->path + " is missing"};
    }
    const auto alignment = library_.Align(*from_.file.text, *source.text);
    const auto aligned =
        alignment->Find(InUnit(from_.span, from_.file.text, unit_, ColumnUnit::kUtf8));
    if (!aligned) return {.doubt = "nothing in " + source.path + " matches this place"};
    return {1,
            source,
            from_.span.column ? InUnit(aligned->span, source.text, ColumnUnit::kUtf8, unit_)
                              : TextSpan{aligned->span.line},
            aligned->name.value_or(""),
            aligned->confidence,
            /*by_tokens=*/true};
  }

  Ancestry& ancestry_;
  Library& library_;
  const Traced& from_;
  const ColumnUnit unit_;
};

}  // namespace

Traced Trace(Ancestry& ancestry, Library& library, const TextSpan& span, ColumnUnit unit) {
  Traced at{.file = ancestry.generated(), .span = span};
  std::vector<SharedMap> used;
  while (at.steps < kMostSteps) {
    const std::optional<Step> step = ancestry.StepFrom(at.file, at.steps == 0);
    if (!step) break;
    if (step->map != nullptr) {
      if (std::ranges::count(used, step->map->key, &DecodedMap::key) > 0) break;
      used.push_back(step->map);
    }
    Traced next = Stepper(ancestry, library, at, unit).Take(*step);
    if (next.steps == 0) {
      if (at.steps == 0) at.doubt = std::move(next.doubt);
      break;
    }
    at = std::move(next);
  }
  return at;
}

}  // namespace treefall
