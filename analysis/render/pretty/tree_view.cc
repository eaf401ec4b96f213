#include "analysis/render/pretty/tree_view.h"

#include <fmt/format.h>

#include <algorithm>
#include <utility>

#include "analysis/tree/members.h"

namespace treefall {
namespace {

// With less width than this left, a branch that forks again is continued in a later part.
constexpr int kMinWidthToFork = 44;
constexpr int kGap = 3;
constexpr int kMinAnnotationWidth = 24;

// The prefix of a row's first line, and that of its later lines.
struct Margin {
  std::string first;
  std::string rest;

  Margin Below() const { return {rest, rest}; }
  Margin Branch(bool last) const {
    return {rest + (last ? "└─ " : "├─ "), rest + (last ? "   " : "│  ")};
  }
};

struct Line {
  TextLine first;
  TextLine rest;
  TextLine text;
  TextLine annotations;

  int width() const { return first.width() + text.width(); }
};

TextLine Times(uint64_t count) {
  return {Style::kStrong, count > 1 ? "x " + GroupDigits(count) : ""};
}

TextLine Numbered(const Caption::Item& item, int width = 0) {
  if (item.leaf == 0) return {};
  return TextLine(Style::kNumber, fmt::format("#{} ", item.leaf)).PadTo(width);
}

class TreeView {
 public:
  TreeView(const v1::Tree& tree, const std::vector<Caption>& captions, bool fold, Page& page)
      : tree_(tree), captions_(captions), rows_(tree, captions, fold), page_(page) {}

  void Draw(bool below_root) {
    for (const uint32_t root : rows_.roots()) {
      if (!lines_.empty()) lines_.emplace_back();
      if (below_root) {
        PlanChildren(root, {}, true);
      } else {
        pending_.push_back({root, {}, rows_.roots().size() > 1 || Node(root).count() > 1});
      }
      AddPending();
    }
    for (size_t i = 0; i < continued_.size(); ++i) {
      lines_.emplace_back();
      Add({}, {Style::kWarning, fmt::format("▼ part {}", i + 2)});
      pending_.push_back({continued_[i], {}, true});
      AddPending();
    }
    const int column = AnnotationColumn();
    for (const Line& line : lines_) Write(line, column);
  }

 private:
  struct Pending {
    uint32_t node;
    Margin margin;
    bool with_count = false;
    // Whether this entry represents the members that a limit cut from `node`.
    bool cut = false;
  };

  const v1::TreeNode& Node(uint32_t index) const { return tree_.nodes(static_cast<int>(index)); }

  // `indent` is added before each wrapped line after the first.
  void Add(const Margin& margin, TextLine text, const std::vector<TextLine>& annotations = {},
           const std::string& indent = "  ") {
    Line line{
        {Style::kFaint, margin.first}, {Style::kFaint, margin.rest + indent}, std::move(text)};
    for (const TextLine& fact : annotations) {
      line.annotations.Add(Style::kFaint, line.annotations.empty() ? "" : ", ").Add(fact);
    }
    lines_.push_back(std::move(line));
  }

  void AddPending() {
    while (!pending_.empty()) {
      const Pending next = std::move(pending_.back());
      pending_.pop_back();
      if (next.cut) {
        Add(next.margin, {Style::kWarning, CountOf(rows_.MembersCutOf(next.node), "more member") +
                                               " cut by a limit"});
      } else if (rows_.IsLeaf(next.node)) {
        AddLeaf(next.node, next.margin);
      } else {
        AddRow(next);
      }
    }
  }

  // Only a fork, a leaf or a group's members add an indent, so a long chain stays in one column.
  void AddRow(const Pending& at) {
    const TextLine count(Style::kFaint, "count " + GroupDigits(Node(at.node).count()));
    const int indent = TextLine(Style::kFaint, at.margin.first).width();
    if (indent > kGap && page_.available_width() - indent < kMinWidthToFork &&
        rows_.ForksAtOrBelow(at.node)) {
      continued_.push_back(at.node);
      Add(at.margin, {Style::kWarning, fmt::format("▶ in part {}", continued_.size() + 1)},
          {count});
      return;
    }
    TreeRow row = rows_.RowAt(at.node);
    if (at.with_count) row.annotations.insert(row.annotations.begin(), count);
    const bool holds_several = Node(row.last).has_type() && !captions_[row.last].wrapper;
    const bool as_branches =
        rows_.Forks(row.last) || rows_.IsLeaf(rows_.ChildrenOf(row.last).front()) ||
        (holds_several && page_.available_width() - indent > kMinWidthToFork + kGap);
    Add(at.margin, std::move(row.text), row.annotations, as_branches ? "│ " : "  ");
    PlanChildren(row.last, at.margin, as_branches);
  }

  void PlanChildren(uint32_t node, const Margin& margin, bool as_branches) {
    const std::vector<uint32_t>& children = rows_.ChildrenOf(node);
    const bool cut = rows_.MembersCutOf(node) > 0;
    if (cut) pending_.push_back({.node = node, .margin = margin.Branch(true), .cut = true});
    for (size_t i = children.size(); i-- > 0;) {
      const bool last = i + 1 == children.size() && !cut;
      pending_.push_back(
          {children[i], as_branches ? margin.Branch(last) : margin.Below(), as_branches});
    }
  }

  void AddLeaf(uint32_t index, const Margin& margin) {
    const v1::TreeNode& node = Node(index);
    const Caption& caption = captions_[index];
    const std::vector<TextLine> annotations = rows_.RowAt(index).annotations;
    if (caption.items.size() == 1 && caption.rest.empty()) {
      const Caption::Item& item = caption.items.front();
      TextLine text = Numbered(item).Add(FormatException(node, item.text, Style::kError));
      if (node.count() > 1) text.Add(Style::kPlain, "  ").Add(Times(node.count()));
      if (node.count() == 1 ||
          TextLine(Style::kFaint, margin.first).width() + text.width() <= page_.available_width()) {
        Add(margin, std::move(text), annotations);
        AddNotes(item, margin.rest + "  ");
        return;
      }
    }
    Add(margin,
        FormatException(node, {}, Style::kError).Add(Style::kPlain, " ").Add(Times(node.count())),
        annotations);
    const std::string inner = margin.rest + "  ";
    const int number_width = caption.items.empty() ? 0 : Numbered(caption.items.back()).width();
    for (const Caption::Item& item : caption.items) {
      TextLine text = Numbered(item, number_width);
      text.Add(item.text.empty() ? TextLine(Style::kFaint, "(no message)") : item.text);
      if (item.count > 1 && item.count != node.count()) {
        text.Add(Style::kPlain, "  ").Add(Times(item.count));
      }
      const std::string indent(std::max(2, number_width), ' ');
      Add({inner, inner}, std::move(text), {item.task}, indent);
      AddNotes(item, inner + indent);
    }
    if (!caption.rest.empty()) Add({inner, inner}, caption.rest);
  }

  void AddNotes(const Caption::Item& item, const std::string& margin) {
    for (const TextLine& note : item.notes) Add({margin, margin}, note);
  }

  // Returns the column just past the widest annotated row, ignoring rows that are too wide.
  int AnnotationColumn() const {
    const int max_column = std::min(page_.available_width() - kMinAnnotationWidth, 64);
    int column = 0;
    for (const Line& line : lines_) {
      if (!line.annotations.empty() && line.width() + kGap <= max_column) {
        column = std::max(column, line.width() + kGap);
      }
    }
    return column;
  }

  void Write(const Line& line, int column) {
    const int start = std::max(column, line.width() + kGap);
    const bool beside =
        !line.annotations.empty() &&
        (start == column || start + line.annotations.width() <= page_.available_width());
    TextLine lead = line.first;
    if (beside) {
      lead.Add(line.text);
      for (const TextLine& part : page_.Wrap(line.annotations, start)) {
        page_.Write(std::exchange(lead, line.rest).PadTo(start).Add(part));
      }
      return;
    }
    const bool fits = line.width() <= page_.available_width();
    for (const TextLine& part : page_.Wrap(line.text, (fits ? line.first : line.rest).width())) {
      page_.Write(std::exchange(lead, line.rest).Add(part));
    }
    if (line.annotations.empty()) return;
    const int below = std::max(column, line.rest.width());
    for (const TextLine& part : page_.Wrap(line.annotations, below)) {
      page_.Write(TextLine(line.rest).PadTo(below).Add(part));
    }
  }

  const v1::Tree& tree_;
  const std::vector<Caption>& captions_;
  TreeRows rows_;
  Page& page_;
  std::vector<Pending> pending_;
  std::vector<uint32_t> continued_;
  std::vector<Line> lines_;
};

}  // namespace

void DrawTree(const v1::Tree& tree, const std::vector<Caption>& captions, bool below_root,
              const PrettyFormatOptions& options, Page& page) {
  TreeView(tree, captions, !options.all_frames, page).Draw(below_root);
}

std::string FormatTree(const v1::Tree& tree, const PrettyFormatOptions& options) {
  uint64_t failures = 0;
  uint64_t paths = 0;
  for (int i = 0; i < tree.nodes_size(); ++i) {
    if (!tree.nodes(i).has_parent()) failures = SaturatingAdd(failures, tree.nodes(i).count());
    const bool leaf = i + 1 == tree.nodes_size() || !tree.nodes(i + 1).has_parent() ||
                      tree.nodes(i + 1).parent() != static_cast<uint32_t>(i);
    if (leaf) ++paths;
  }
  Page page(options.width, options.color);
  TextLine summary(Style::kStrong, CountOf(failures, "exception"));
  if (failures > 1) summary.Add(Style::kPlain, " on " + CountOf(paths, "path"));
  page.WriteWrapped({}, summary.Add(Style::kPlain, " in " + CountOf(tree.reports(), "report")));
  if (failures > 0) page.WriteBlankLine();
  DrawTree(tree, CaptionsOf(tree), false, options, page);
  return std::move(page).Finish();
}

}  // namespace treefall
