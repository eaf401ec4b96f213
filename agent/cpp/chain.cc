#include <algorithm>
#include <atomic>

#include "treefall/exception_group.h"

namespace treefall::internal {

// A chain reads no further than its outermost node, so a copy may link more to that meanwhile.
struct Chain::Node {
  Node(Frame its_frame, bool crossing) : frame(std::move(its_frame)), is_crossing(crossing) {}
  ~Node() {
    // A loop, as a long chain would overflow the stack.
    while (outer.use_count() == 1) outer = std::shared_ptr(std::move(outer->outer));
  }

  const Frame frame;
  const bool is_crossing;
  std::atomic_flag is_extended;  // Whoever sets it may write `outer`.
  std::shared_ptr<Node> outer;
};

const Chain::Node* Chain::After(const Node* node) const {
  return node == outermost_ ? nullptr : node->outer.get();
}

void Chain::Add(Frame frame) { Link(std::move(frame), false); }

void Chain::AddCrossing(std::string task) { Link({.task = std::move(task)}, true); }

void Chain::Link(Frame frame, bool is_crossing) {
  const auto added = std::make_shared<Node>(std::move(frame), is_crossing);
  if (innermost_ == nullptr) {
    innermost_ = added;
  } else {
    if (outermost_->is_extended.test_and_set()) {
      // A copy has gone on from here, so the two part.
      Chain own;
      for (const Node* node = innermost_.get(); node != nullptr; node = After(node)) {
        own.Link(node->frame, node->is_crossing);
      }
      own.outermost_->is_extended.test_and_set();
      *this = std::move(own);
    }
    outermost_->outer = added;
  }
  outermost_ = added.get();
}

std::vector<Frame> Chain::Frames() const {
  std::vector<Frame> frames;
  for (const Node* node = innermost_.get(); node != nullptr; node = After(node)) {
    if (!node->is_crossing) {
      frames.push_back(node->frame);
    } else if (!frames.empty()) {
      frames.back().task = node->frame.task;
    }
  }
  std::ranges::reverse(frames);
  return frames;
}

}  // namespace treefall::internal
