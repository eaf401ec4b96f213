// Several exceptions as one, each with its whole traceback. It needs no Init.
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

// One step of a traceback: an address on the machine's stack, or a place that AddFrame was given.
struct Frame {
  std::uintptr_t address = 0;
  std::string function{};
  std::string file{};
  int line = 0;
  // The task of which this is the outermost frame, if any is.
  std::optional<std::string> task{};
};

// What a group is made of.
struct Failure {
  Failure(std::exception_ptr thrown) : error(std::move(thrown)) {}  // NOLINT: any will do.
  Failure(std::exception_ptr thrown, std::string task_name)
      : error(std::move(thrown)), task(std::move(task_name)) {}

  std::exception_ptr error;
  // The task or thread that it ended.
  std::optional<std::string> task;
};

namespace internal {

// A group's frames, linked from inner to outer. Copies share them.
class Chain {
 public:
  void Add(Frame frame);
  // The frames so far ran in this task.
  void AddCrossing(std::string task);
  // Outermost first.
  std::vector<Frame> Frames() const;

 private:
  struct Node;
  const Node* After(const Node* node) const;
  void Link(Frame frame, bool is_crossing);

  std::shared_ptr<Node> innermost_;
  Node* outermost_ = nullptr;
};

// All that a member knows of a group that it was in. It leads outward alone, to no member.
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

  // Null unless `catch (const Error&)` would take it. It lives as long as error().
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

  // If it is a group: that one, whose members know the groups around it too.
  std::optional<ExceptionGroup> Group() const;

  // Outermost first: the frames of each group around it, and then those where it was thrown.
  std::vector<Frame> Traceback() const;

 private:
  friend class ExceptionGroup;
  friend struct internal::Access;
  Member(Failure failure, std::shared_ptr<const internal::Enclosure> group)
      : failure_(std::move(failure)), group_(std::move(group)) {}

  Failure failure_;
  std::shared_ptr<const internal::Enclosure> group_;
};

// A copy takes constant time, and what is added to one does not show in another. Several threads
// may read one at once.
class ExceptionGroup : public std::exception {
 public:
  using Predicate = std::function<bool(const Member&)>;
  // Those that matched, and the rest.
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

  // Its traceback starts as the stack of the caller. Throws std::invalid_argument if there is no
  // member, or one is null.
  ExceptionGroup(std::string message, std::vector<Failure> members);

  // Such as "checkout (2 sub-exceptions)".
  const char* what() const noexcept override;
  const std::string& message() const;

  std::size_t size() const;
  Iterator begin() const;
  Iterator end() const;
  // The members that are no groups, at any depth.
  std::vector<Member> Leaves() const;

  // Each adds one node outside all others, in constant time, which every member then has. They are
  // for callers that the machine's stack does not show, as across a queue or a coroutine.
  void AddFrame(const char* function = __builtin_FUNCTION(), const char* file = __builtin_FILE(),
                int line = __builtin_LINE());
  // Says that the frames so far ran in a task.
  void AddCrossing(std::string task);

  // The leaves that match, in groups like those that they are in. This group stays as it is.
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
  // Of one that was taken out of another.
  std::optional<std::string> task_;
  std::shared_ptr<const internal::Enclosure> outer_;
};

}  // namespace treefall
#pragma GCC visibility pop
