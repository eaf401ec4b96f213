// ExceptionGroup carries several exceptions as one, and keeps the whole traceback of each. It works
// without Init.
#pragma once

#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>
#include <iterator>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#pragma GCC visibility push(default)
namespace treefall {

// One entry of a traceback: a return address on the native stack, or a location given to AddFrame.
struct Frame {
  std::uintptr_t address = 0;
  std::string function{};
  std::string file{};
  int line = 0;
  // Set on the outermost frame of a task, to the name of that task.
  std::optional<std::string> task{};
};

// One exception in a group.
struct Failure {
  Failure(std::exception_ptr thrown) : error(std::move(thrown)) {}  // NOLINT: implicit by design.
  Failure(std::exception_ptr thrown, std::string task_name)
      : error(std::move(thrown)), task(std::move(task_name)) {}

  std::exception_ptr error;
  // The name of the task or thread that the exception ended.
  std::optional<std::string> task;
};

namespace internal {

// The frames of a group, as a list from innermost to outermost. Copies share their nodes.
class Chain {
 public:
  void Add(Frame frame);
  // Records that the frames added so far ran in `task`.
  void AddCrossing(std::string task);
  // Returns the frames, outermost first.
  std::vector<Frame> Frames() const;

 private:
  struct Node;
  const Node* After(const Node* node) const;
  void Link(Frame frame, bool is_crossing);

  std::shared_ptr<Node> innermost_;
  Node* outermost_ = nullptr;
};

// What a member remembers of a group that contained it. An Enclosure refers only to outer groups,
// so it keeps no member alive.
struct Enclosure {
  std::string message;
  Chain chain;
  std::optional<std::string> task;
  std::shared_ptr<const Enclosure> outer;
};

struct Access;

}  // namespace internal

class ExceptionGroup;

// An exception that was taken out of a group. It keeps no other member alive.
class Member {
 public:
  const std::exception_ptr& error() const { return failure_.error; }
  const std::optional<std::string>& task() const { return failure_.task; }

  // Returns the exception if `catch (const Error&)` would catch it, otherwise null. The pointer is
  // valid for as long as error() is.
  template <typename Error>
  const Error* As() const {
    try {
      std::rethrow_exception(error());
    } catch (const Error& caught) {
      return &caught;
    } catch (...) {
      return nullptr;
    }
  }

  // If this member is itself a group, returns that group. Its members keep the outer groups'
  // frames.
  std::optional<ExceptionGroup> Group() const;

  // Returns the frames of each enclosing group and then those of the throw, outermost first.
  std::vector<Frame> Traceback() const;

 private:
  friend class ExceptionGroup;
  friend struct internal::Access;
  Member(Failure failure, std::shared_ptr<const internal::Enclosure> group)
      : failure_(std::move(failure)), group_(std::move(group)) {}

  Failure failure_;
  std::shared_ptr<const internal::Enclosure> group_;
};

// Copying a group takes constant time, and frames added to one copy do not appear in another.
// Several threads may read the same group at once.
class ExceptionGroup : public std::exception {
 public:
  using Predicate = std::function<bool(const Member&)>;
  // The leaves that matched, and the rest.
  using Parts = std::pair<std::optional<ExceptionGroup>, std::optional<ExceptionGroup>>;

  class Iterator {
   public:
    using iterator_category = std::input_iterator_tag;
    using value_type = Member;
    using difference_type = std::ptrdiff_t;
    using pointer = void;
    using reference = Member;

    Member operator*() const { return {*at_, group_}; }
    Iterator& operator++() { return ++at_, *this; }
    Iterator operator++(int) { return {at_++, group_}; }
    bool operator==(const Iterator& other) const { return at_ == other.at_; }
    bool operator!=(const Iterator& other) const { return at_ != other.at_; }

   private:
    friend class ExceptionGroup;
    Iterator(const Failure* at, std::shared_ptr<const internal::Enclosure> group)
        : at_(at), group_(std::move(group)) {}

    const Failure* at_;
    std::shared_ptr<const internal::Enclosure> group_;
  };

  // The group's traceback starts as the caller's stack. Throws std::invalid_argument if `members`
  // is empty or holds a null exception.
  ExceptionGroup(std::string message, std::vector<Failure> members);

  // For example, "checkout (2 sub-exceptions)".
  const char* what() const noexcept override;
  const std::string& message() const;

  std::size_t size() const;
  Iterator begin() const;
  Iterator end() const;
  // Returns the members, at any depth, that are not groups themselves.
  std::vector<Member> Leaves() const;

  // Adds an outermost frame to the traceback of every member, in constant time. Use it for callers
  // that the native stack does not show, such as those across a queue or a coroutine.
  void AddFrame(const char* function = __builtin_FUNCTION(), const char* file = __builtin_FILE(),
                int line = __builtin_LINE());
  // Records, in constant time, that the frames added so far ran in `task`.
  void AddCrossing(std::string task);

  // Separates the leaves that match from the rest. Both results keep the nesting of this group,
  // which is not changed.
  Parts Split(const Predicate& matches) const;
  std::optional<ExceptionGroup> Subgroup(const Predicate& matches) const {
    return Split(matches).first;
  }
  template <typename Error>
  Parts Split() const {
    return Split([](const Member& leaf) { return leaf.As<Error>() != nullptr; });
  }
  template <typename Error>
  std::optional<ExceptionGroup> Subgroup() const {
    return Split<Error>().first;
  }

 private:
  friend class Member;
  friend struct internal::Access;
  struct Contents;

  std::optional<ExceptionGroup> With(std::vector<Failure> members) const;

  std::shared_ptr<const Contents> contents_;
  internal::Chain chain_;
  // These two are set when this group was taken out of another group.
  std::optional<std::string> task_;
  std::shared_ptr<const internal::Enclosure> outer_;
};

}  // namespace treefall
#pragma GCC visibility pop
