#include "analysis/render/pretty/process_view.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <optional>
#include <vector>

#include "analysis/diagnosis/main_frames.h"
#include "analysis/diagnosis/stack_groups.h"

namespace treefall {
namespace {

constexpr size_t kMaxTaskGroups = 40;
constexpr int kMaxTaskDepth = 10;
constexpr size_t kMaxIdleFrames = 3;

// Returns how many frames to draw of a stack that has only libraries' frames. It is probably idle,
// unless it takes part in a wait, or the application is itself installed as a library.
size_t MaxLibraryFrames(const StackGroup& group, const WaitNode& first, bool has_app_frames) {
  const bool is_native = std::ranges::all_of(first.stack->frames(), &v1::Frame::has_native);
  const bool is_blocked = first.owner && !IsForResult(*first.wait);
  return group.is_unusual || is_blocked || (!has_app_frames && !is_native) ? SIZE_MAX
                                                                           : kMaxIdleFrames;
}

v1::Exception WithLocalsOf(const StackGroup& group) {
  v1::Exception owner;
  *owner.mutable_locals() = group.locals;
  return owner;
}

// Without `max_library_frames`, the stack is drawn in full.
void DrawThread(const StackGroup& group, const WaitNode& first, const StackGroup* drawn_before,
                std::optional<size_t> max_library_frames, StackView& stacks, Page& page) {
  page.WriteRule(fmt::format("{}{}{}", group.title,
                             first.thread->holds_gil() ? ", with the GIL" : "",
                             first.thread->crashed() ? ", which failed" : ""));
  if (!group.names.empty()) page.WriteWrapped({}, {Style::kFaint, group.names});
  if (!group.state.empty()) page.WriteWrapped({}, {Style::kWarning, group.state});
  page.WriteBlankLine();
  const v1::Exception owner = WithLocalsOf(group);
  if (drawn_before != nullptr) return stacks.DrawAgain(*first.stack, {&owner}, drawn_before->title);
  max_library_frames ? stacks.DrawBriefly(*first.stack, {&owner}, *max_library_frames)
                     : stacks.Draw(*first.stack, {&owner});
}

// Returns whether each group has a later sibling.
std::vector<bool> FindLaterSiblings(const std::vector<StackGroup>& groups) {
  std::vector<bool> has_sibling(groups.size()), is_seen_at_depth;
  for (size_t i = groups.size(); i-- > 0;) {
    is_seen_at_depth.resize(groups[i].depth + 1);
    has_sibling[i] = is_seen_at_depth.back();
    is_seen_at_depth.back() = true;
  }
  return has_sibling;
}

void DrawTasks(const v1::Report& report, const WaitGraph& graph, PrettyFormatOptions options,
               bool has_app_frames, Page& page) {
  if (report.tasks().empty()) return;
  page.WriteRule(CountOf(report.tasks_size(), "task") + ", each above those that it awaits");
  std::vector<StackGroup> groups = GroupTasks(graph);
  if (!options.all_frames) groups.resize(std::min(groups.size(), kMaxTaskGroups));
  const std::vector<bool> has_sibling = FindLaterSiblings(groups);
  StackView stacks(report, options, page);
  size_t left = report.tasks_size();
  std::vector<const char*> margins;  // For each depth, what continues below its latest group.
  for (size_t i = 0; i < groups.size() && !page.is_full(); ++i) {
    const StackGroup& group = groups[i];
    margins.resize(group.depth);
    TextLine indent;
    for (int depth = 0; depth < std::min(group.depth, kMaxTaskDepth); ++depth)
      indent.Add(Style::kFaint, margins[depth]);
    const bool is_root = group.depth == 0;
    margins.push_back(is_root ? "" : has_sibling[i] ? "│  " : "   ");
    if (is_root) page.WriteBlankLine();
    TextLine title(Style::kKeyword, group.title);
    if (!group.names.empty()) title.Add(Style::kFaint, ": " + group.names);
    if (group.depth > kMaxTaskDepth)
      title.Add(Style::kFaint, fmt::format(" (level {})", group.depth));
    page.Write(TextLine(indent)
                   .Add(Style::kFaint, is_root          ? ""
                                       : has_sibling[i] ? "├─ "
                                                        : "└─ ")
                   .Add(title)
                   .Shortened(page.available_width()));
    const bool has_child = i + 1 < groups.size() && groups[i + 1].depth > group.depth;
    page.PushMargin(
        indent.Add(Style::kFaint, margins.back()).Add(Style::kFaint, has_child ? "│ " : "  "));
    if (!group.state.empty()) page.WriteWrapped({}, {Style::kWarning, group.state});
    const v1::Exception owner = WithLocalsOf(group);
    const WaitNode& first = graph.nodes()[group.members[0]];
    stacks.DrawBriefly(*first.stack, {&owner}, MaxLibraryFrames(group, first, has_app_frames));
    page.PopMargin();
    left -= group.members.size();
  }
  if (left > 0) {
    page.WriteBlankLine();
    page.WriteWrapped({Style::kFaint, "··· "},
                      {Style::kFaint, CountOf(left, "more task") + "; --all-frames shows them"});
  }
}

void DrawCpu(const v1::CpuState& cpu, Page& page) {
  if (cpu.ByteSizeLong() == 0) return;
  page.WriteRule("Registers");
  constexpr int kCellWidth = 26;
  const int row_width = kCellWidth * std::clamp(page.available_width() / kCellWidth, 1, 3);
  TextLine row;
  for (const auto& each : cpu.registers()) {
    TextLine cell(Style::kFaint, fmt::format("{:>6} ", each.name()));
    cell.Add(Style::kPlain, fmt::format("{:#x}", each.value()));
    row.Add(cell.Shortened(std::min(kCellWidth, page.available_width())).PadTo(kCellWidth));
    if (row.width() >= row_width) page.Write(std::exchange(row, {}));
  }
  if (!row.empty()) page.Write(row);
  page.WriteBlankLine();
  if (!cpu.instruction().empty())
    page.WriteWrapped({Style::kFaint, "  instruction  "}, {Style::kPlain, cpu.instruction()});
}

}  // namespace

void DrawProcess(const v1::Report& report, const WaitGraph& graph,
                 const PrettyFormatOptions& options, StackView& stacks, Page& page) {
  const std::vector<StackGroup> groups = GroupThreads(graph, !options.all_frames);
  std::map<const v1::Stack*, const StackGroup*> drawn;
  const bool has_app_frames = std::ranges::any_of(report.stacks(), HasAppFrame);
  for (const bool crashed : {false, true}) {
    if (crashed) DrawTasks(report, graph, options, has_app_frames, page);
    for (const StackGroup& group : groups) {
      const WaitNode& first = graph.nodes()[group.members[0]];
      if (first.thread->crashed() != crashed || page.is_full()) continue;
      const auto [known, is_new] = drawn.try_emplace(first.stack, &group);
      const bool is_full = crashed || options.all_frames || HasAppFrame(*first.stack);
      DrawThread(
          group, first, is_new || crashed ? nullptr : known->second,
          is_full ? std::nullopt : std::optional(MaxLibraryFrames(group, first, has_app_frames)),
          stacks, page);
    }
  }
  DrawCpu(report.cpu(), page);
}

}  // namespace treefall
