#include "analysis/render/pretty/graph_view.h"

#include <fmt/format.h>

#include <algorithm>
#include <cstdint>
#include <deque>
#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/hash/hash.h"
#include "analysis/graph/leaves.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/render/pretty/exception_view.h"
#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/tree_rows.h"
#include "analysis/render/pretty/tree_view.h"
#include "analysis/tree/joint_tree.h"
#include "treefall/v1/report.pb.h"

namespace treefall {
namespace {

// Returns the exception that a traceback shows before this one: its cause or its context.
std::optional<uint32_t> Predecessor(const v1::Exception& exception) {
  if (exception.has_cause()) return exception.cause();
  if (exception.has_context() && !exception.suppress_context()) return exception.context();
  return std::nullopt;
}

// A member that is drawn in full. It represents all similar members: those on the same tree node
// whose causes have the same types and were raised at the same locations.
struct Section {
  uint32_t exception = 0;
  // The single-member groups around it, outermost first. Their frames are drawn with its frames.
  std::vector<uint32_t> wrappers;
  std::string heading;
  // How later lines refer to this section, such as "in #2".
  std::string reference;
};

// What `treefall show` prints for a group: its tree's captions, and the members drawn in full.
struct GroupPlan {
  // One for each node of the tree.
  std::vector<Caption> captions;
  // In tree order. An exception that the tree already describes completely has no section.
  std::vector<Section> sections;
};

// A node lists up to kMaxCaptionItems distinct messages. If it has more, it lists only a preview.
constexpr size_t kMaxCaptionItems = 100;
constexpr size_t kCaptionPreviewItems = 5;
constexpr int kMaxListedNotes = 8;
constexpr int kMaxComparedCauses = 8;
constexpr size_t kMaxListedBytes = 800;
constexpr int kMaxListedCells = 200;

std::string_view Prefix(std::string_view text) { return text.substr(0, kMaxListedBytes); }

TextLine Listed(std::string_view text) {
  return TextLine(Style::kPlain, Prefix(text)).Shortened(kMaxListedCells);
}

bool IsListedWhole(std::string_view text) {
  return text.size() <= kMaxListedCells / 4 && text.find('\n') == std::string_view::npos;
}

std::string HeadingOf(const v1::Exception& exception, uint32_t number) {
  const std::string_view type = Prefix(exception.type());
  const uint64_t members = uint64_t{exception.children_omitted()} + exception.children_size();
  if (members > 0) return fmt::format("{} of {}", type, GroupDigits(members));
  return number == 0 ? fmt::format("Its member {}", type) : fmt::format("#{} {}", number, type);
}

// A set of exceptions with equal keys: the first of them, and their number.
struct Bucket {
  uint32_t first;
  uint64_t count = 0;
};

std::vector<Bucket> Classify(const std::vector<uint32_t>& exceptions, const auto& key_of) {
  std::vector<Bucket> buckets;
  absl::flat_hash_map<size_t, size_t> by_key;
  for (const uint32_t index : exceptions) {
    const auto [known, added] = by_key.try_emplace(key_of(index), buckets.size());
    if (added) buckets.push_back({index});
    ++buckets[known->second].count;
  }
  return buckets;
}

class Planner {
 public:
  Planner(const v1::Report& report, const std::vector<uint32_t>& numbers, bool list_all)
      : report_(report), numbers_(numbers), list_all_(list_all) {}

  GroupPlan Plan(const GroupTree& group, bool below_root) && {
    for (size_t node = 0; node < group.exceptions.size(); ++node) {
      std::vector<uint32_t> exceptions = group.exceptions[node];
      std::ranges::sort(exceptions, {}, [&](uint32_t i) { return std::pair(numbers_[i], i); });
      exceptions.erase(std::unique(exceptions.begin(), exceptions.end()), exceptions.end());
      plan_.captions.push_back(CaptionOf(exceptions));
      if (node > 0 || !below_root) AddSections(exceptions, plan_.captions.back().wrapper);
    }
    return std::move(plan_);
  }

 private:
  const v1::Exception& At(uint32_t index) const {
    return report_.exceptions(static_cast<int>(index));
  }

  const v1::Frame& InnermostOf(const v1::Exception& exception) const {
    if (!exception.has_stack()) return v1::Frame::default_instance();
    const auto& frames = report_.stacks(static_cast<int>(exception.stack())).frames();
    return frames.empty() ? v1::Frame::default_instance() : *frames.rbegin();
  }

  size_t HashCauses(uint32_t index) const {
    size_t hash = 0;
    std::optional<uint32_t> older = Predecessor(At(index));
    for (int i = 0; older && i < kMaxComparedCauses; ++i, older = Predecessor(At(*older))) {
      const v1::Frame& frame = InnermostOf(At(*older));
      hash = absl::HashOf(hash, Prefix(At(*older).type()), Prefix(frame.file()), frame.line());
    }
    return hash;
  }

  size_t HashNotes(uint32_t index) const {
    size_t hash = 0;
    for (int i = 0; i < std::min(At(index).notes_size(), kMaxListedNotes); ++i) {
      hash = absl::HashOf(hash, Prefix(At(index).notes(i)));
    }
    return hash;
  }

  Caption CaptionOf(const std::vector<uint32_t>& exceptions) const {
    const std::vector<Bucket> buckets = Classify(exceptions, [&](uint32_t index) {
      return absl::HashOf(Prefix(At(index).message()), HashNotes(index), HashCauses(index));
    });
    Caption caption;
    caption.wrapper = !exceptions.empty() && std::ranges::all_of(exceptions, [&](uint32_t index) {
      return At(index).children_size() == 1 && At(index).children_omitted() == 0;
    });
    const size_t listed =
        list_all_ || buckets.size() <= kMaxCaptionItems ? buckets.size() : kCaptionPreviewItems;
    for (size_t i = 0; i < listed; ++i) {
      caption.items.push_back(ItemOf(buckets[i], buckets.size() > 1));
    }
    if (listed < buckets.size()) {
      caption.rest = {Style::kFaint, fmt::format("and {} more messages, which --all-frames lists",
                                                 GroupDigits(buckets.size() - listed))};
    }
    return caption;
  }

  Caption::Item ItemOf(const Bucket& bucket, bool among_others) const {
    const v1::Exception& exception = At(bucket.first);
    Caption::Item item{numbers_[bucket.first], Listed(exception.message()), bucket.count};
    if (!exception.children().empty()) return item;
    const auto remark = [&](const TextLine& words) {
      item.text.Add(Style::kPlain, item.text.empty() ? "" : "  ").Add(words);
    };
    if (const std::optional<uint32_t> older = Predecessor(exception)) {
      remark(
          {Style::kFaint, fmt::format("({} {})", exception.has_cause() ? "from" : "while handling",
                                      Prefix(At(*older).type()))});
    }
    if (const std::string_view task = TaskOf(exception);
        among_others && bucket.count == 1 && !task.empty()) {
      item.task.Add(Style::kFaint, "task ").Add(Style::kKeyword, Prefix(task));
    }
    if (exception.children_omitted() > 0) remark({Style::kWarning, "(members cut by a limit)"});
    for (int i = 0; i < std::min(exception.notes_size(), kMaxListedNotes); ++i) {
      item.notes.push_back(TextLine(Style::kAccent, "note: ").Add(Listed(exception.notes(i))));
    }
    return item;
  }

  static bool SaysMoreThanFrames(const v1::Exception& exception) {
    return exception.has_cause() || exception.has_context() || !exception.notes().empty() ||
           exception.has_syntax_error() || !exception.suggestion().empty();
  }

  void AddSections(const std::vector<uint32_t>& exceptions, bool wrappers) {
    std::vector<uint32_t> with_sections;
    for (const uint32_t index : exceptions) {
      if (wrappers && !Predecessor(At(index)) && At(index).notes().empty()) {
        wrapper_of_.try_emplace(At(index).children(0), index);
      } else {
        with_sections.push_back(index);
      }
    }
    const auto key_of = [&](uint32_t index) {
      return absl::HashOf(HashCauses(index), At(index).children().empty() ? 0 : HashNotes(index));
    };
    for (const Bucket& bucket : Classify(with_sections, key_of)) AddSection(bucket);
  }

  void AddSection(const Bucket& bucket) {
    const v1::Exception& exception = At(bucket.first);
    Section section{.exception = bucket.first};
    bool raised = exception.has_stack() || (bucket.first == 0 && !report_.enclosing().empty());
    for (uint32_t inner = bucket.first; auto wrapper = wrapper_of_.extract(inner);) {
      inner = wrapper.mapped();
      section.wrappers.push_back(inner);
      raised = raised || At(inner).has_stack() || (inner == 0 && !report_.enclosing().empty());
    }
    if (!raised && !SaysMoreThanFrames(exception) && IsListedWhole(exception.message())) return;
    std::ranges::reverse(section.wrappers);

    const uint32_t number = numbers_[bucket.first];
    section.reference = number == 0 ? "above" : fmt::format("in #{}", number);
    section.heading = HeadingOf(exception, number);
    if (bucket.count > 1) {
      section.heading += fmt::format(", the first of {} alike", GroupDigits(bucket.count));
    }
    plan_.sections.push_back(std::move(section));
  }

  const v1::Report& report_;
  const std::vector<uint32_t>& numbers_;
  bool list_all_;
  GroupPlan plan_;
  // Maps a member to the single-member group around it, if that group has no section.
  absl::flat_hash_map<uint32_t, uint32_t> wrapper_of_;
};

// `numbers` holds each exception's number for `show --leaf`, or 0. With `below_root`, the group
// itself gets no section. With `list_all`, every message is listed however many there are.
GroupPlan PlanGroup(const v1::Report& report, const GroupTree& group,
                    const std::vector<uint32_t>& numbers, bool below_root, bool list_all) {
  return Planner(report, numbers, list_all).Plan(group, below_root);
}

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
      page_.WriteBlankLine();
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
        page_.available_width() >= kMinWidthToIndent) {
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
    const int max_width = std::max(page_.available_width() - line.width(), 10);
    page_.WriteBlankLine();
    page_.Write(line.Add(Headline(group, max_width).In(Style::kWarning)));
    page_.WriteBlankLine();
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
    page_.Write(Headline(report_.exceptions(index), page_.available_width()));
    page_.WriteWrapped(
        TextLine().PadTo(2),
        {Style::kFaint, "the same exception as " + (reference.empty() ? "below" : reference)});
  }

  void DrawLink(std::string_view words) {
    page_.WriteBlankLine();
    page_.WriteWrapped({Style::kWarning, "▼ "}, {Style::kWarning, words});
    page_.WriteBlankLine();
  }

  // `raise ... from` hides the context from a traceback, though it often explains the failure.
  void MentionHiddenContext(const v1::Exception& exception) {
    if (!exception.has_context() || Predecessor(exception) == exception.context()) return;
    TextLine line(Style::kFaint, "  suppressed context: ");
    const int max_width = std::max(page_.available_width() - line.width(), 10);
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
