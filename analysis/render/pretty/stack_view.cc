#include "analysis/render/pretty/stack_view.h"

#include <fmt/format.h>

#include <algorithm>
#include <climits>
#include <cmath>
#include <map>
#include <utility>

#include "analysis/render/common/report_fields.h"
#include "analysis/render/pretty/folding.h"
#include "analysis/render/pretty/snippet.h"

namespace treefall {
namespace {

constexpr int kMaxDetailedFrames = 1000;
constexpr int kMaxAlignedNameWidth = 16;
// The column of the bar beside line numbers of up to three digits.
constexpr int kBarColumn = 6;

const v1::Exception& OwnerOf(const StackView::Details& details) {
  return details.exception == nullptr ? v1::Exception::default_instance() : *details.exception;
}

std::map<int64_t, const v1::Locals*> ByFrame(const v1::Exception& owner) {
  std::map<int64_t, const v1::Locals*> by_frame;
  for (const v1::Locals& locals : owner.locals()) by_frame.emplace(locals.frame(), &locals);
  return by_frame;
}

TextLine DescribeFold(const v1::Stack& stack, const StackStep& step) {
  if (step.kind == StackStep::Kind::kLibrary) {
    LibraryNames libraries;
    for (int i = step.begin; i < step.end; ++i) {
      libraries.Add(stack.frames(i).module(), stack.frames(i).file());
    }
    return {Style::kFaint, libraries.Describe(step.count)};
  }
  if (step.kind == StackStep::Kind::kOmitted) {
    return {Style::kWarning, CountOf(step.count, "frame") + " cut by the agent's limit"};
  }
  if (step.period == 1) {
    return {Style::kWarning, "the frame above repeats " + CountOf(step.count, "more time")};
  }
  return {Style::kWarning, fmt::format("the {} frames above repeat for {}", step.period,
                                       CountOf(step.count, "more frame"))};
}

// Sentry's JavaScript SDKs send only a piece of a long line, in which the column points nowhere.
bool IsSnipped(const v1::Frame& frame, std::string_view line) {
  return frame.source_state() == v1::SOURCE_STATE_EXCERPT &&
         (line.starts_with("'{snip} ") || line.starts_with("{snip} "));
}

std::string DescribeRemapping(const v1::Remapping& remapping) {
  if (!remapping.has_generated()) {
    return remapping.doubt().empty() ? "" : "not remapped: " + remapping.doubt();
  }
  const v1::Frame& generated = remapping.generated();
  std::string words = "ran at " + generated.file();
  if (generated.has_line()) words += fmt::format(":{}", generated.line());
  // In this notation, editors and JavaScript's own stacks count columns from 1.
  if (generated.has_line() && generated.has_column())
    words += fmt::format(":{}", int64_t{generated.column()} + 1);
  const bool by_tokens = remapping.method() == v1::Remapping::METHOD_TOKENS;
  words += by_tokens ? " (by tokens" : " (by source map";
  if (by_tokens || remapping.confidence() < 1) {
    // Rounded down, so that only certainty reads as 100%.
    words += fmt::format(", {:.0f}%", std::floor(remapping.confidence() * 100 + 1e-9));
  }
  return words + (remapping.doubt().empty() ? ")" : "); " + remapping.doubt());
}

}  // namespace

void StackView::Draw(const v1::Stack& stack, const Details& details) {
  if (page_.is_full()) return;
  const v1::Exception& owner = OwnerOf(details);
  const auto by_frame = ByFrame(owner);
  auto crossing = owner.crossings().begin();
  for (const StackStep& step : FoldStack(stack, !options_.all_frames, details.is_group)) {
    for (;
         crossing != owner.crossings().end() && std::cmp_less_equal(crossing->frame(), step.begin);
         ++crossing) {
      DrawCrossing(*crossing);
    }
    if (step.kind != StackStep::Kind::kFrame) {
      page_.WriteWrapped({Style::kFaint, "··· "}, DescribeFold(stack, step));
      page_.WriteBlankLine();
      continue;
    }
    const v1::Frame& frame = stack.frames(step.begin);
    DrawLocation(frame);
    if (!CountDetailedFrame()) continue;
    DrawSource(frame);
    DrawRemapping(frame.remapping());
    if (const auto locals = by_frame.find(step.begin); locals != by_frame.end())
      DrawLocals(*locals->second);
    page_.WriteBlankLine();
  }
  for (; crossing != owner.crossings().end(); ++crossing) DrawCrossing(*crossing);
}

void StackView::DrawBriefly(const v1::Stack& stack, const Details& details,
                            size_t max_library_frames) {
  const auto by_frame = ByFrame(OwnerOf(details));
  for (const StackStep& step : FoldBriefly(stack, !options_.all_frames, max_library_frames)) {
    if (step.kind != StackStep::Kind::kFrame) {
      page_.WriteWrapped({Style::kFaint, "··· "}, DescribeFold(stack, step));
      continue;
    }
    const v1::Frame& frame = stack.frames(step.begin);
    DrawLocation(frame);
    if (const SourceLines* lines = SourceChanged(frame) ? nullptr : sources_.For(frame)) {
      std::string_view line = WithoutTerminator(lines->Line(frame.line()));
      line.remove_prefix(std::min(line.find_first_not_of(" \t\f"), line.size()));
      const int width = page_.available_width();
      if (!line.empty()) {
        page_.Write(TextLine()
                        .PadTo(4)
                        .Add(Style::kPlain, WindowAround(line, 0, size_t{4} * width))
                        .Shortened(width));
      }
    }
    if (const auto locals = by_frame.find(step.begin); locals != by_frame.end())
      DrawLocals(*locals->second, /*may_wrap=*/options_.all_frames);
  }
}

void StackView::DrawAgain(const v1::Stack& stack, const Details& details,
                          std::string_view reference) {
  if (page_.is_full()) return;
  for (const v1::Crossing& crossing : OwnerOf(details).crossings()) DrawCrossing(crossing);
  page_.WriteWrapped({Style::kFaint, "··· "},
                     {Style::kFaint, fmt::format("the same frames as {}", reference)});
  if (stack.frames().empty()) return;
  auto by_frame = ByFrame(OwnerOf(details));
  const int innermost = stack.frames_size() - 1;
  if (!details.is_group) by_frame.emplace(innermost, nullptr);
  for (const auto& [index, locals] : by_frame) {
    if (index > innermost) break;
    const bool with_locals = locals != nullptr && CountDetailedFrame();
    if (with_locals || index == innermost) DrawLocation(stack.frames(index));
    if (with_locals) DrawLocals(*locals);
  }
}

bool StackView::CountDetailedFrame() {
  abridged_ = !options_.all_frames && ++detailed_frames_ > kMaxDetailedFrames;
  return !abridged_;
}

void StackView::DrawCrossing(const v1::Crossing& crossing) {
  const std::string_view kind = CrossingName(crossing.kind());
  if (kind.empty()) return;
  TextLine words(Style::kWarning,
                 fmt::format("in {}{}", crossing.name().empty() ? "a " : "", kind));
  if (!crossing.name().empty()) words.Add(Style::kKeyword, " " + crossing.name());
  page_.WriteBlankLine();
  page_.WriteWrapped({Style::kWarning, "→ "}, words);
}

void StackView::DrawLocation(const v1::Frame& frame) {
  const std::string_view file = frame.file();
  const size_t name_at = file.rfind('/') + 1;
  TextLine location(Style::kAccent, file.empty() ? "<unknown>" : file.substr(name_at));
  if (frame.has_line()) location.Add(Style::kAccent, fmt::format(":{}", frame.line()));
  // Without a source map, a line of JavaScript may hold a whole minified program.
  if (frame.has_line() && frame.has_column() && HasUtf16Columns(frame) && !IsRemapped(frame))
    location.Add(Style::kAccent, fmt::format(":{}", int64_t{frame.column()} + 1));
  if (frame.has_native() && !frame.has_line()) {
    location.Add(Style::kFaint, fmt::format("+{:#x}", frame.address()));
  }
  const std::string& name = frame.qualified_name().ends_with(frame.function())
                                ? frame.qualified_name()
                                : frame.function();
  if (!name.empty()) location.Add(Style::kFaint, " in ").Add(Style::kStrong, name);
  if (frame.native().inlined()) location.Add(Style::kFaint, " (inlined)");
  if (!frame.in_app()) location.Add(Style::kFaint, " (library)");
  std::string_view folder = file.substr(0, name_at);
  TextLine start(Style::kFaint, folder);
  // A library's folder matters little, so it is shortened to avoid wrapping the line.
  while (!frame.in_app() && start.width() + location.width() > page_.available_width() &&
         folder.size() > 1 && folder.size() <= PATH_MAX) {
    folder.remove_prefix(folder.find('/', 1));
    start = TextLine(Style::kFaint, "…").Add(Style::kFaint, folder);
  }
  page_.WriteParagraph(start.Add(location));
}

void StackView::DrawSource(const v1::Frame& frame) {
  const auto explain = [&](std::string_view why) {
    page_.WriteWrapped(TextLine().PadTo(2), {Style::kWarning, why});
  };
  if (SourceChanged(frame)) {
    explain(frame.has_native() ? "No source: the file changed after it was compiled."
                               : "No source: the file changed after it was loaded.");
    return;
  }
  const SourceLines* lines = sources_.For(frame);
  if (frame.source_state() == v1::SOURCE_STATE_CUT &&
      (lines == nullptr || frame.line() > lines->last_line())) {
    explain("No source: the file is over the agent's size limit.");
    return;
  }
  if (lines == nullptr) return;

  Snippet snippet{.lines = *lines,
                  .line = frame.line(),
                  .end_line = frame.has_end_line() ? frame.end_line() : frame.line(),
                  .context = options_.context};
  if (options_.carets && frame.has_column() && !IsSnipped(frame, lines->Line(snippet.line))) {
    snippet.column = BytesOfColumn(frame, lines->Line(snippet.line), frame.column());
  }
  if (frame.has_end_column()) {
    snippet.end_column = BytesOfColumn(frame, lines->Line(snippet.end_line), frame.end_column());
  } else if (snippet.column && HasUtf16Columns(frame) && !IsRemapped(frame) &&
             std::cmp_greater(lines->Line(snippet.line).size(), page_.available_width())) {
    // The rest of a minified line is other code.
    snippet.end_column = *snippet.column + 1;
  }
  if (page_.color()) {
    const auto [known, added] = highlights_.try_emplace(frame.source());
    if (added) known->second = Highlight(frame, *lines);
    snippet.highlights = known->second;
  }
  DrawSnippet(snippet, page_);
}

void StackView::DrawRemapping(const v1::Remapping& remapping) {
  const std::string words = DescribeRemapping(remapping);
  if (words.empty()) return;
  page_.WriteWrapped(TextLine().PadTo(kBarColumn).Add(Style::kFaint, "↳ "), {Style::kFaint, words});
}

void StackView::DrawLocals(const v1::Locals& locals, bool may_wrap) {
  int name_width = 0;
  for (const v1::Pair& variable : locals.variables()) {
    const int width = TextLine(Style::kPlain, variable.name()).width();
    if (width <= kMaxAlignedNameWidth) name_width = std::max(name_width, width);
  }
  for (const v1::Pair& variable : locals.variables()) {
    TextLine lead = TextLine().PadTo(kBarColumn).Add(Style::kFaint, "• ");
    lead.Add(TextLine(Style::kAccent, variable.name()).PadTo(name_width));
    lead.Add(Style::kFaint, " = ");
    const TextLine value(Style::kPlain, variable.value());
    may_wrap ? page_.WriteWrapped(lead, value)
             : page_.Write(lead.Add(value).Shortened(page_.available_width()));
  }
}

}  // namespace treefall
