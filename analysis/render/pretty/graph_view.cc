#include "analysis/render/pretty/graph_view.h"

#include <algorithm>
#include <deque>
#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "analysis/graph/leaves.h"
#include "analysis/render/common/facts.h"
#include "analysis/render/pretty/exception_view.h"
#include "analysis/render/pretty/group_plan.h"
#include "analysis/render/pretty/tree_view.h"

namespace treefall {
namespace {

constexpr int kMinWidthToIndent = 60;
constexpr size_t kMaxIndentDepth = 8;

class GraphView {
 public:
  GraphView(const v1::Report& report, const PrettyFormatOptions& options, StackView& stacks,
            Page& page)
      : report_(report),
        options_(options),
        stacks_(stacks),
        page_(page),
        trees_(GroupTreesOf(report)),
        numbers_(report.exceptions_size()),
        planned_(report.exceptions_size()),
        exception_references_(report.exceptions_size()),
        stack_references_(report.stacks_size()) {
    uint32_t number = 0;
    for (const uint32_t leaf : Leaves(report)) numbers_[leaf] = ++number;
  }

  void Draw() {
    if (const auto group = trees_.extract(0)) {
      const uint64_t count = group.mapped().tree.nodes(0).count();
      page_.WriteRule(CountOf(count, "exception") + " in a group");
      DrawGroup(group.mapped(), false);
      page_.Skip();
      if (count > 1)
        page_.WriteWrapped({}, {Style::kFaint, "--leaf N prints #N's whole traceback."});
    } else {
      page_.WriteRule("Traceback, most recent call last");
      PlanChain(sections_.emplace_back(Section{.reference = "above"}));
    }
    while (!tasks_.empty()) {
      const Task task = tasks_.back();
      tasks_.pop_back();
      Run(task);
    }
  }

 private:
  struct Task {
    enum class Kind { kSection, kException, kReference, kLink, kOutdent };
    Kind kind;
    uint32_t exception = 0;
    const Section* section = nullptr;
  };
  using Kind = Task::Kind;

  // Draws a group's tree, and queues the sections that follow it.
  void DrawGroup(const GroupTree& group, bool below_root) {
    GroupPlan plan = PlanGroup(report_, group, numbers_, below_root, options_.all_frames);
    DrawTree(group.tree, plan.captions, below_root, options_, page_);
    if (below_root && !plan.sections.empty() && indents_ < kMaxIndentDepth &&
        page_.room() >= kMinWidthToIndent) {
      page_.PushMargin(TextLine().PadTo(3));
      ++indents_;
      tasks_.push_back({Kind::kOutdent});
    }
    for (size_t i = plan.sections.size(); i-- > 0;) {
      tasks_.push_back({Kind::kSection, 0, &sections_.emplace_back(std::move(plan.sections[i]))});
    }
  }

  // Tasks run last in, first out, so the oldest of the chain is drawn first.
  void PlanChain(const Section& section) {
    for (uint32_t index = section.exception;;) {
      if (planned_[index]) {
        tasks_.push_back({Kind::kReference, index});
        return;
      }
      planned_[index] = true;
      tasks_.push_back({Kind::kException, index, &section});
      const std::optional<uint32_t> older = Predecessor(report_.exceptions(index));
      if (!older) return;
      tasks_.push_back({Kind::kLink, index});
      index = *older;
    }
  }

  void Run(const Task& task) {
    switch (task.kind) {
      case Kind::kSection:
        page_.WriteRule(task.section->heading);
        PlanChain(*task.section);
        break;
      case Kind::kException:
        DrawInFull(task.exception, *task.section);
        break;
      case Kind::kReference:
        DrawReference(task.exception);
        break;
      case Kind::kLink:
        DrawLink(report_.exceptions(task.exception).has_cause()
                     ? "That was the direct cause of this:"
                     : "While that was being handled, this was raised:");
        break;
      case Kind::kOutdent:
        page_.PopMargin();
        --indents_;
        break;
    }
  }

  void DrawInFull(uint32_t index, const Section& section) {
    const v1::Exception& exception = report_.exceptions(index);
    exception_references_[index] = section.reference;
    const bool is_subject = index == section.exception;
    if (is_subject) DrawEnclosingGroups(section);
    DrawFrames(exception, !exception.children().empty(), section.reference);
    DrawException(exception, options_, page_);
    MentionHiddenContext(exception);
    // The members of the section's own group were already drawn in the tree above the section.
    if (is_subject) return;
    if (const auto group = trees_.extract(index)) DrawGroup(group.mapped(), true);
  }

  void DrawEnclosingGroups(const Section& section) {
    if ((section.wrappers.empty() ? section.exception : section.wrappers.front()) == 0) {
      for (const v1::Exception& group : report_.enclosing()) {
        DrawFrames(group, true, section.reference);
        DrawGroupHeadline(group);
      }
    }
    for (const uint32_t index : section.wrappers) {
      const v1::Exception& group = report_.exceptions(index);
      if (!group.has_stack()) continue;
      DrawFrames(group, true, section.reference);
      // A task group's message would add nothing to the crossing line of its only task.
      if (TaskOf(report_.exceptions(group.children(0))).empty()) DrawGroupHeadline(group);
    }
  }

  void DrawGroupHeadline(const v1::Exception& group) {
    TextLine line(Style::kWarning, "▼ A member of ");
    const int max_width = std::max(page_.room() - line.width(), 10);
    page_.Skip();
    page_.Write(line.Add(Headline(group, max_width).In(Style::kWarning)));
    page_.Skip();
  }

  void DrawFrames(const v1::Exception& exception, bool is_group, const std::string& here) {
    const StackView::Details details{&exception, is_group};
    if (!exception.has_stack()) return stacks_.Draw({}, details);
    const v1::Stack& stack = report_.stacks(exception.stack());
    std::string& reference = stack_references_[exception.stack()];
    if (reference.empty() || stack.frames().empty()) {
      reference = here;
      stacks_.Draw(stack, details);
      return;
    }
    stacks_.DrawAgain(stack, details, reference == here ? "above" : reference);
  }

  void DrawReference(uint32_t index) {
    const std::string& reference = exception_references_[index];
    page_.Write(Headline(report_.exceptions(index), page_.room()));
    page_.WriteWrapped(
        TextLine().PadTo(2),
        {Style::kFaint, "the same exception as " + (reference.empty() ? "below" : reference)});
  }

  void DrawLink(std::string_view words) {
    page_.Skip();
    page_.WriteWrapped({Style::kWarning, "▼ "}, {Style::kWarning, words});
    page_.Skip();
  }

  // `raise ... from` hides the context from a traceback, though it often explains the failure.
  void MentionHiddenContext(const v1::Exception& exception) {
    if (!exception.has_context() || Predecessor(exception) == exception.context()) return;
    TextLine line(Style::kFaint, "  suppressed context: ");
    const int max_width = std::max(page_.room() - line.width(), 10);
    page_.Write(
        line.Add(Headline(report_.exceptions(exception.context()), max_width).In(Style::kFaint)));
  }

  const v1::Report& report_;
  const PrettyFormatOptions& options_;
  StackView& stacks_;
  Page& page_;
  // The trees of the groups that have not been drawn yet.
  std::map<uint32_t, GroupTree> trees_;
  std::vector<uint32_t> numbers_;
  std::deque<Section> sections_;
  std::vector<Task> tasks_;
  size_t indents_ = 0;
  std::vector<bool> planned_;
  // How to refer to each exception and stack, such as "in #2". Empty until it has been drawn.
  std::vector<std::string> exception_references_;
  std::vector<std::string> stack_references_;
};

}  // namespace

void DrawExceptions(const v1::Report& report, const PrettyFormatOptions& options, StackView& stacks,
                    Page& page) {
  if (!report.exceptions().empty()) GraphView(report, options, stacks, page).Draw();
}

}  // namespace treefall
