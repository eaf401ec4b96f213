// The text of the rows of a joint tree. tree_view.h lays the rows out.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/render/pretty/terminal_text.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// Maps each file in a tree to the shortest suffix of its path that no other file has. A library's
// file and an `__init__.py` keep their folder. The result points into `tree`.
absl::flat_hash_map<std::string_view, std::string_view> ShortPaths(const v1::Tree& tree);

// The text that is shown next to the type of an exception node.
struct Caption {
  // One distinct message among the node's exceptions.
  struct Item {
    // The number that `show --leaf` uses for the first exception with this message, or 0.
    uint32_t leaf = 0;
    TextLine text;
    // How many exceptions have this message, or 0 if that is unknown.
    uint64_t count = 0;
    // The task that raised the exception, if that distinguishes it from the other items.
    TextLine task;
    std::vector<TextLine> notes;
  };
  std::vector<Item> items;
  // A summary of the items that are not listed.
  TextLine rest;
  // Whether the node is a group with one member, which may be folded.
  bool wrapper = false;
};

// A caption for each node, made from the tree alone.
std::vector<Caption> CaptionsOf(const v1::Tree& tree);

// Formats "module.Type: message". An empty message is omitted.
TextLine FormatException(const v1::TreeNode& node, const TextLine& message, Style style);

// One node, or an unbranched run of library frames and one-member groups.
struct TreeRow {
  // The index of the row's last node.
  uint32_t last = 0;
  TextLine text;
  // Notes on tasks, recursion and cut frames, which are drawn in a separate column.
  std::vector<TextLine> annotations;
};

// The structure of a tree and the text of its rows. `tree` and `captions` must outlive this object.
class TreeRows {
 public:
  TreeRows(const v1::Tree& tree, const std::vector<Caption>& captions, bool fold);

  const std::vector<uint32_t>& roots() const { return roots_; }
  const std::vector<uint32_t>& ChildrenOf(uint32_t node) const { return shapes_[node].children; }
  uint64_t MembersCutOf(uint32_t node) const { return members_cut_[node]; }
  bool IsLeaf(uint32_t node) const { return ChildrenOf(node).empty(); }
  // Whether more than one branch leaves the node.
  bool Forks(uint32_t node) const { return ChildrenOf(node).size() > 1 || MembersCutOf(node) > 0; }
  bool ForksAtOrBelow(uint32_t node) const { return shapes_[node].forks; }

  // Returns the row that starts at `first`. A leaf has no text, as its caption may be multi-line.
  TreeRow RowAt(uint32_t first) const;

 private:
  struct Shape {
    std::vector<uint32_t> children;
    // Whether any path through the node has an application frame.
    bool on_app_path = false;
    bool forks = false;
  };

  const v1::TreeNode& Node(uint32_t index) const { return tree_.nodes(static_cast<int>(index)); }
  bool Folds(uint32_t node) const;
  TextLine FormatFrame(const v1::TreeNode& node) const;
  TextLine FormatFold(uint32_t first, uint32_t last) const;

  const v1::Tree& tree_;
  const std::vector<Caption>& captions_;
  bool fold_;
  std::vector<Shape> shapes_;
  std::vector<uint32_t> roots_;
  std::vector<uint64_t> members_cut_;
  absl::flat_hash_map<std::string_view, std::string_view> short_paths_;
};

}  // namespace treefall
