#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/render/pretty/terminal_text.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// For each file in a tree, the shortest end of its path that tells it from the others. A library's
// file and an `__init__.py` keep their folder. It points into the tree.
absl::flat_hash_map<std::string_view, std::string_view> ShortPaths(const v1::Tree& tree);

// What is said of an exception's node, beside its type.
struct Caption {
  // One of the things that its exceptions said.
  struct Item {
    // What `show --leaf` calls the first of them; 0 for nothing.
    uint32_t leaf = 0;
    TextLine text;
    // How many said it; 0 if that is not known.
    uint64_t count = 0;
    // The task that it came from, where that tells it from the other items.
    TextLine task;
    std::vector<TextLine> notes;
  };
  std::vector<Item> items;
  // What stands for the items that are left out.
  TextLine rest;
  // It is a group of one member, which may be folded.
  bool wrapper = false;
};

// A caption for each node, made from the tree alone.
std::vector<Caption> CaptionsOf(const v1::Tree& tree);

// "Type" with its module, unless that goes without saying, and ": message" if there is one.
TextLine NameException(const v1::TreeNode& node, const TextLine& message, Style style);

// One node, or an unbranched run of library frames and one-member groups.
struct TreeRow {
  // The last of its nodes.
  uint32_t last = 0;
  TextLine text;
  // Tasks, recursion and cuts, which stand in a column of their own.
  std::vector<TextLine> facts;
};

// The shape of a tree, and the words of its rows. Both arguments must outlive this.
class TreeRows {
 public:
  TreeRows(const v1::Tree& tree, const std::vector<Caption>& captions, bool fold);

  const std::vector<uint32_t>& roots() const { return roots_; }
  const std::vector<uint32_t>& ChildrenOf(uint32_t node) const { return shapes_[node].children; }
  uint64_t MembersCutOf(uint32_t node) const { return members_cut_[node]; }
  bool IsLeaf(uint32_t node) const { return ChildrenOf(node).empty(); }
  // Whether more than one line leads on from it.
  bool Forks(uint32_t node) const { return ChildrenOf(node).size() > 1 || MembersCutOf(node) > 0; }
  bool ForksAtOrBelow(uint32_t node) const { return shapes_[node].forks; }

  // The row that starts at `first`. A leaf's has no text: its caption may need several lines.
  TreeRow RowAt(uint32_t first) const;

 private:
  struct Shape {
    std::vector<uint32_t> children;
    // Whether one of the application's frames is on any path through it.
    bool near_app = false;
    bool forks = false;
  };

  const v1::TreeNode& Node(uint32_t index) const { return tree_.nodes(static_cast<int>(index)); }
  bool Folds(uint32_t node) const;
  TextLine NameFrame(const v1::TreeNode& node) const;
  TextLine NameFold(uint32_t first, uint32_t last) const;

  const v1::Tree& tree_;
  const std::vector<Caption>& captions_;
  bool fold_;
  std::vector<Shape> shapes_;
  std::vector<uint32_t> roots_;
  std::vector<uint64_t> members_cut_;
  absl::flat_hash_map<std::string_view, std::string_view> short_paths_;
};

}  // namespace treefall
