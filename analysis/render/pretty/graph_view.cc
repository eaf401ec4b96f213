#include "analysis/render/pretty/graph_view.h"

#include <algorithm>
#include <optional>
#include <string>
#include <vector>

#include "analysis/render/pretty/exception_view.h"
#include "analysis/render/pretty/group_outline.h"

namespace treefall {
namespace {

// The exception that a traceback shows before this one.
std::optional<uint32_t> Predecessor(const v1::Exception& exception) {
  if (exception.has_cause()) return exception.cause();
  if (exception.has_context() && !exception.suppress_context()) return exception.context();
  return std::nullopt;
}

class GraphView {
 public:
  GraphView(const v1::Report& report, const PrettyFormatOptions& options, StackView& stacks,
            Page& page)
      : report_(report),
        options_(options),
        stacks_(stacks),
        page_(page),
        outline_(page),
        planned_(report.exceptions_size()),
        exception_places_(report.exceptions_size()),
        stack_places_(report.stacks_size()) {}

  void Draw() {
    PlanChain(0);
    while (!tasks_.empty()) {
      const Task task = tasks_.back();
      tasks_.pop_back();
      Run(task);
    }
  }

 private:
  struct Task {
    enum class Kind { kException, kPointer, kLink, kMember, kCloseMember };
    Kind kind;
    uint32_t exception = 0;
    int member = 0;
  };
  using Kind = Task::Kind;

  // Tasks run last in, first out, so the oldest of the chain is drawn first.
  void PlanChain(uint32_t newest) {
    for (uint32_t index = newest;;) {
      if (planned_[index]) {
        tasks_.push_back({Kind::kPointer, index});
        return;
      }
      planned_[index] = true;
      tasks_.push_back({Kind::kException, index});
      const std::optional<uint32_t> older = Predecessor(report_.exceptions(index));
      if (!older) return;
      tasks_.push_back({Kind::kLink, index});
      index = *older;
    }
  }

  void Run(const Task& task) {
    const v1::Exception& exception = report_.exceptions(task.exception);
    switch (task.kind) {
      case Kind::kException:
        exception_places_[task.exception] = Here();
        DrawFrames(exception);
        DrawException(exception, options_, page_);
        MentionHiddenContext(exception);
        tasks_.push_back({Kind::kMember, task.exception, 0});
        break;
      case Kind::kPointer:
        DrawPointer(task.exception);
        break;
      case Kind::kLink:
        DrawLink(exception);
        break;
      case Kind::kMember:
        if (task.member == exception.children_size()) {
          outline_.CloseGroup(exception);
          break;
        }
        outline_.OpenMember(exception, task.member);
        tasks_.push_back({Kind::kMember, task.exception, task.member + 1});
        tasks_.push_back({Kind::kCloseMember});
        PlanChain(exception.children(task.member));
        break;
      case Kind::kCloseMember:
        outline_.CloseMember();
        break;
    }
  }

  // How later lines can point to what is being drawn.
  std::string Here() const {
    const std::string number = outline_.Number();
    return number.empty() ? "above" : "in member " + number;
  }

  void DrawFrames(const v1::Exception& exception) {
    if (!exception.has_stack()) return;
    const v1::Stack& stack = report_.stacks(exception.stack());
    std::string& place = stack_places_[exception.stack()];
    if (place.empty() || stack.frames().empty()) {
      place = Here();
      stacks_.Draw(stack, exception.locals());
      return;
    }
    page_.WriteWrapped({Style::kFaint, "··· "}, {Style::kFaint, "the same frames as " + place});
    stacks_.DrawAgain(stack, exception.locals());
  }

  void DrawPointer(uint32_t index) {
    const std::string& place = exception_places_[index];
    page_.Write(Headline(report_.exceptions(index), page_.room()));
    page_.WriteWrapped(TextLine().PadTo(2), {Style::kFaint, "the same exception as " +
                                                                (place.empty() ? "below" : place)});
  }

  void DrawLink(const v1::Exception& newer) {
    page_.Skip();
    page_.WriteWrapped(
        {Style::kWarning, "▼ "},
        {Style::kWarning, newer.has_cause() ? "That was the direct cause of this:"
                                            : "While that was being handled, this was raised:"});
    page_.Skip();
  }

  // `raise ... from` hides the context from a traceback, though it often explains the failure.
  void MentionHiddenContext(const v1::Exception& exception) {
    if (!exception.has_context() || Predecessor(exception) == exception.context()) return;
    TextLine line(Style::kFaint, "  suppressed context: ");
    const int room = std::max(page_.room() - line.width(), 10);
    page_.Write(
        line.Add(Headline(report_.exceptions(exception.context()), room).In(Style::kFaint)));
  }

  const v1::Report& report_;
  const PrettyFormatOptions& options_;
  StackView& stacks_;
  Page& page_;
  GroupOutline outline_;
  std::vector<Task> tasks_;
  std::vector<bool> planned_;
  // Where each was drawn; empty until it is.
  std::vector<std::string> exception_places_;
  std::vector<std::string> stack_places_;
};

}  // namespace

void DrawExceptions(const v1::Report& report, const PrettyFormatOptions& options, StackView& stacks,
                    Page& page) {
  if (!report.exceptions().empty()) GraphView(report, options, stacks, page).Draw();
}

}  // namespace treefall
