#include "treefall/exception_group.h"

#include <algorithm>
#include <atomic>
#include <stdexcept>

#include "agent/cpp/backtrace.h"
#include "agent/cpp/runtime_hooks.h"

namespace treefall {
namespace internal {

// Copies of a chain share their nodes. A chain never reads past its own outermost node, so a copy
// may link more nodes to that one at any time.
struct Chain::Node {
  Node(Frame node_frame, bool crossing) : frame(std::move(node_frame)), is_crossing(crossing) {}
  ~Node() {
    // Frees the nodes in a loop, because recursion would overflow the stack on a long chain.
    while (outer.use_count() == 1) outer = std::shared_ptr(std::move(outer->outer));
  }

  const Frame frame;
  const bool is_crossing;
  std::atomic_flag is_extended;  // The chain that sets this flag first may write `outer`.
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
      // A copy has already extended this node, so this chain needs nodes of its own.
      Chain copy;
      for (const Node* node = innermost_.get(); node != nullptr; node = After(node)) {
        copy.Link(node->frame, node->is_crossing);
      }
      copy.outermost_->is_extended.test_and_set();
      *this = std::move(copy);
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

}  // namespace internal

struct ExceptionGroup::Contents {
  Contents(std::string group_message, std::vector<Failure> group_members)
      : message(std::move(group_message)),
        members(std::move(group_members)),
        what(message + " (" + std::to_string(members.size()) +
             (members.size() == 1 ? " sub-exception)" : " sub-exceptions)")) {}

  const std::string message;
  const std::vector<Failure> members;
  const std::string what;
};

std::optional<ExceptionGroup> Member::Group() const {
  const auto* inner = As<ExceptionGroup>();
  if (inner == nullptr) return std::nullopt;
  ExceptionGroup group = *inner;
  group.task_ = task();
  group.outer_ = group_;
  return group;
}

std::vector<Frame> Member::Traceback() const {
  const auto* inner = As<ExceptionGroup>();
  std::vector<Frame> frames;
  const auto add_outside = [&](std::vector<Frame> outer, const std::optional<std::string>& task) {
    if (task && !outer.empty()) outer.front().task = task;
    frames.insert(frames.begin(), outer.begin(), outer.end());
  };
  add_outside(
      inner != nullptr ? inner->chain_.Frames() : cpp::FramesOfThrow(cpp::ObjectOf(error())),
      task());
  for (const internal::Enclosure* group = group_.get(); group != nullptr;
       group = group->outer.get()) {
    add_outside(group->chain.Frames(), group->task);
  }
  return frames;
}

ExceptionGroup::ExceptionGroup(std::string message, std::vector<Failure> members) {
  if (members.empty() || std::ranges::any_of(members, [](auto& each) { return !each.error; })) {
    throw std::invalid_argument("an ExceptionGroup needs at least one exception, and none null");
  }
  contents_ = std::make_shared<const Contents>(std::move(message), std::move(members));
  for (const uintptr_t address : cpp::Backtrace()) chain_.Add({address});
}

const char* ExceptionGroup::what() const noexcept { return contents_->what.c_str(); }

const std::string& ExceptionGroup::message() const { return contents_->message; }

size_t ExceptionGroup::size() const { return contents_->members.size(); }

ExceptionGroup::Iterator ExceptionGroup::begin() const {
  return {contents_->members.data(),
          std::make_shared<const internal::Enclosure>(
              internal::Enclosure{contents_->what, chain_, task_, outer_})};
}

ExceptionGroup::Iterator ExceptionGroup::end() const {
  return {contents_->members.data() + size(), nullptr};
}

std::vector<Member> ExceptionGroup::Leaves() const {
  std::vector<Member> leaves;
  for (Member member : *this) {
    if (const std::optional<ExceptionGroup> group = member.Group()) {
      std::ranges::move(group->Leaves(), std::back_inserter(leaves));
    } else {
      leaves.push_back(std::move(member));
    }
  }
  return leaves;
}

void ExceptionGroup::AddFrame(const char* function, const char* file, int line) {
  chain_.Add({0, function, file, line});
}

void ExceptionGroup::AddCrossing(std::string task) { chain_.AddCrossing(std::move(task)); }

ExceptionGroup::Parts ExceptionGroup::Split(const Predicate& matches) const {
  std::vector<Failure> matching, rest;
  for (const Member& member : *this) {
    const std::optional<ExceptionGroup> group = member.Group();
    if (!group) {
      (matches(member) ? matching : rest).push_back(member.failure_);
      continue;
    }
    const auto add = [&](const std::optional<ExceptionGroup>& part, std::vector<Failure>& to) {
      if (part) to.emplace_back(std::make_exception_ptr(*part)).task = member.task();
    };
    const Parts parts = group->Split(matches);
    add(parts.first, matching);
    add(parts.second, rest);
  }
  return {With(std::move(matching)), With(std::move(rest))};
}

std::optional<ExceptionGroup> ExceptionGroup::With(std::vector<Failure> members) const {
  if (members.empty()) return std::nullopt;
  ExceptionGroup part = *this;
  part.contents_ = std::make_shared<const Contents>(message(), std::move(members));
  return part;
}

}  // namespace treefall
