#include "analysis/render/pretty/tree_rows.h"

#include <fmt/format.h>

#include <algorithm>
#include <vector>

#include "analysis/render/common/report_fields.h"
#include "analysis/render/pretty/exception_view.h"
#include "analysis/render/pretty/folding.h"
#include "analysis/render/pretty/page.h"

namespace treefall {
namespace {

// Returns the size of the common suffix of two paths, counting only whole components.
size_t CommonSuffixBytes(std::string_view a, std::string_view b) {
  const size_t bytes = std::mismatch(a.rbegin(), a.rend(), b.rbegin(), b.rend()).first - a.rbegin();
  if (bytes == std::min(a.size(), b.size())) return bytes;
  const size_t slash = a.find('/', a.size() - bytes);
  return slash == std::string_view::npos ? 0 : a.size() - slash - 1;
}

// Returns the shortest suffix of whole components that is longer than `bytes`.
std::string_view SuffixLongerThan(std::string_view path, size_t bytes) {
  if (bytes + 2 > path.size()) return path;
  const size_t slash = path.rfind('/', path.size() - bytes - 2);
  return slash == std::string_view::npos || slash == 0 ? path : path.substr(slash + 1);
}

// Lists up to these lengths are shown whole. A longer list shows only its first kPreviewItems.
constexpr int kMaxListedTasks = 20;
constexpr int kMaxMultiReportMessages = 8;
constexpr int kPreviewItems = 3;
constexpr size_t kMaxListedWrappers = 50;

bool HasAnnotations(const v1::TreeNode& node) {
  return node.crossing() != v1::Crossing::KIND_UNSPECIFIED || node.cycle_turns() > 0 ||
         node.omitted_before() > 0;
}

// Returns "and 37 more", or "and many more" if the tree does not know the number.
std::string AndMore(int number, bool open_ended) {
  return open_ended ? "and many more" : fmt::format("and {} more", number);
}

TextLine FormatTasks(const v1::TreeNode& node) {
  const std::string_view kind = CrossingName(node.crossing());
  if (node.tasks().empty()) return {Style::kKeyword, fmt::format("in a {}", kind)};
  TextLine line(Style::kFaint, fmt::format("{}{} ", kind, node.tasks_size() > 1 ? "s" : ""));
  const int named = node.tasks_size() > kMaxListedTasks ? kPreviewItems : node.tasks_size();
  for (int i = 0; i < named; ++i) {
    line.Add(Style::kFaint, i == 0 ? "" : ", ").Add(Style::kKeyword, node.tasks(i));
  }
  if (named == node.tasks_size()) return line;
  return line.Add(Style::kFaint, " " + AndMore(node.tasks_size() - named, node.more_tasks()));
}

std::vector<TextLine> AnnotationsOf(const v1::TreeNode& node) {
  std::vector<TextLine> annotations;
  if (node.crossing() != v1::Crossing::KIND_UNSPECIFIED) annotations.push_back(FormatTasks(node));
  const char* bound = node.count() > 1 ? "up to " : "";
  if (node.cycle_frames() == 1) {
    annotations.emplace_back(
        Style::kWarning, fmt::format("recurses {}{}", bound, CountOf(node.cycle_turns(), "time")));
  } else if (node.cycle_frames() > 1) {
    annotations.emplace_back(Style::kWarning,
                             fmt::format("{} frames recurse {}{}", node.cycle_frames(), bound,
                                         CountOf(node.cycle_turns(), "time")));
  }
  if (node.omitted_before() > 0) {
    annotations.emplace_back(Style::kWarning, fmt::format("after {}{} cut by a limit", bound,
                                                          CountOf(node.omitted_before(), "frame")));
  }
  return annotations;
}

// Whether a group had one member in every report. A tree does not count members, but Python puts
// the count in a group's message.
bool IsWrapper(const v1::Tree& tree, int index) {
  const v1::TreeNode& node = tree.nodes(index);
  const auto any_ends_in = [&](std::string_view end) {
    return std::ranges::any_of(node.messages(), [&](auto& text) { return text.ends_with(end); });
  };
  if (any_ends_in(" sub-exceptions)")) return false;
  if (any_ends_in(" sub-exception)") && !node.more_messages()) return true;
  // With at most one leaf per report, the group cannot have had more than one member.
  return node.count() <= tree.reports();
}

}  // namespace

absl::flat_hash_map<std::string_view, std::string_view> ShortPaths(const v1::Tree& tree) {
  absl::flat_hash_map<std::string_view, std::string_view> short_paths;
  std::vector<std::string_view> files;
  for (const v1::TreeNode& node : tree.nodes()) {
    const std::string_view name = SuffixLongerThan(node.file(), 0);
    const bool with_folder = !node.in_app() || name.starts_with("__");
    const std::string_view shortest =
        with_folder ? SuffixLongerThan(node.file(), name.size()) : name;
    if (short_paths.try_emplace(node.file(), shortest).second) files.push_back(node.file());
  }
  // When the paths are sorted backwards, each shares its longest suffix with a neighbour.
  std::ranges::sort(files, [](std::string_view a, std::string_view b) {
    return std::lexicographical_compare(a.rbegin(), a.rend(), b.rbegin(), b.rend());
  });
  for (size_t i = 1; i < files.size(); ++i) {
    const size_t shared = CommonSuffixBytes(files[i - 1], files[i]);
    for (const std::string_view file : {files[i - 1], files[i]}) {
      std::string_view& end = short_paths[file];
      if (end.size() <= shared) end = SuffixLongerThan(file, shared);
    }
  }
  return short_paths;
}

std::vector<Caption> CaptionsOf(const v1::Tree& tree) {
  std::vector<Caption> captions(tree.nodes_size());
  for (int index = 0; index < tree.nodes_size(); ++index) {
    const v1::TreeNode& node = tree.nodes(index);
    Caption& caption = captions[index];
    const int known = node.messages_size();
    const bool whole =
        !node.more_messages() && (tree.reports() == 1 || known <= kMaxMultiReportMessages);
    const int shown = whole ? known : std::min(known, kPreviewItems);
    for (int i = 0; i < shown; ++i) {
      caption.items.push_back({.text = {Style::kPlain, node.messages(i)}});
    }
    if (!whole) {
      caption.rest = {Style::kFaint, AndMore(known - shown, node.more_messages()) + " messages"};
    }
    caption.wrapper = node.has_type() && IsWrapper(tree, index);
  }
  return captions;
}

TextLine FormatException(const v1::TreeNode& node, const TextLine& message, Style style) {
  TextLine line = FormatTypeName(node.module(), node.type(), style);
  return message.empty() ? line : line.Add(Style::kPlain, ": ").Add(message);
}

TreeRows::TreeRows(const v1::Tree& tree, const std::vector<Caption>& captions, bool fold)
    : tree_(tree),
      captions_(captions),
      fold_(fold),
      shapes_(tree.nodes_size()),
      members_cut_(MembersOmitted(tree)),
      short_paths_(ShortPaths(tree)) {
  for (uint32_t index = 0; index < shapes_.size(); ++index) {
    const v1::TreeNode& node = Node(index);
    (node.has_parent() ? shapes_[node.parent()].children : roots_).push_back(index);
    shapes_[index].on_app_path =
        node.in_app() || (node.has_parent() && shapes_[node.parent()].on_app_path);
  }
  for (size_t index = shapes_.size(); index-- > 0;) {
    Shape& shape = shapes_[index];
    shape.forks = Forks(index);
    for (const uint32_t child : shape.children) {
      shape.on_app_path = shape.on_app_path || shapes_[child].on_app_path;
      shape.forks = shape.forks || shapes_[child].forks;
    }
  }
}

bool TreeRows::Folds(uint32_t node) const {
  if (!fold_ || IsLeaf(node)) return false;
  if (Node(node).has_type()) return captions_[node].wrapper && !Forks(node);
  const bool raises = std::ranges::any_of(ChildrenOf(node), [&](uint32_t c) { return IsLeaf(c); });
  return !Node(node).in_app() && shapes_[node].on_app_path && !raises;
}

TreeRow TreeRows::RowAt(uint32_t first) const {
  const v1::TreeNode& node = Node(first);
  TreeRow row{.last = first, .annotations = AnnotationsOf(node)};
  if (Folds(first)) {
    while (!Forks(row.last)) {
      const uint32_t next = ChildrenOf(row.last).front();
      if (!Folds(next) || HasAnnotations(Node(next))) break;
      row.last = next;
    }
  }
  if (Folds(first)) {
    row.text = FormatFold(first, row.last);
  } else if (!node.has_type()) {
    row.text = FormatFrame(node);
  } else if (!IsLeaf(first)) {
    const Caption& caption = captions_[first];
    TextLine message = caption.items.empty() ? TextLine() : caption.items.front().text;
    if (caption.items.size() > 1) message.Add(Style::kPlain, ", and other messages");
    row.text = FormatException(node, message.In(Style::kFaint), Style::kWarning);
  }
  return row;
}

TextLine TreeRows::FormatFrame(const v1::TreeNode& node) const {
  TextLine location(Style::kAccent,
                    node.file().empty() ? "<unknown>" : short_paths_.at(node.file()));
  if (node.has_line()) location.Add(Style::kAccent, fmt::format(":{}", node.line()));
  TextLine line(node.in_app() ? Style::kStrong : Style::kPlain, node.function());
  line.Add(Style::kPlain, line.empty() ? "" : "  ");
  return line.Add(node.in_app() ? location : location.In(Style::kFaint));
}

TextLine TreeRows::FormatFold(uint32_t first, uint32_t last) const {
  LibraryNames libraries;
  uint64_t frames = 0;
  std::vector<uint32_t> groups;
  for (uint32_t index = first;; index = ChildrenOf(index).front()) {
    if (Node(index).has_type()) {
      groups.push_back(index);
    } else {
      libraries.Add(Node(index).module(), Node(index).file());
      ++frames;
    }
    if (index == last) break;
  }
  TextLine line(Style::kFaint, "··· ");
  if (frames > 0)
    line.Add(Style::kFaint, libraries.Describe(frames) + (groups.empty() ? "" : "; "));
  if (groups.empty()) return line;
  line.Add(Style::kFaint, groups.size() == 1
                              ? Node(groups.front()).type() + " of one"
                              : GroupDigits(groups.size()) + " nested groups of one");
  if (frames > 0) return line;  // The message of a library's group is not informative.

  std::vector<std::string_view> messages;
  for (const uint32_t group : groups) {
    if (Node(group).messages().empty()) continue;
    const std::string_view message = Node(group).messages(0);
    if (message.empty() || std::ranges::count(messages, message) > 0) continue;
    if (messages.size() == kMaxListedWrappers) {
      messages.emplace_back("…");
      break;
    }
    messages.push_back(message);
  }
  if (messages.empty()) return line;
  return line.Add(Style::kFaint, fmt::format(": {}", fmt::join(messages, " › ")));
}

}  // namespace treefall
