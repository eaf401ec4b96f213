#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <vector>

#include "agent/python/native/python.h"

namespace treefall::python {

struct TrailStep {
  Ref code;
  int32_t offset = 0;
  int32_t line = 0;
};

// The last `length` steps, in two blocks of that size that take turns. A copy shares the blocks,
// and stays as it is while the original goes on; only the original may be added to.
//
// Dropping a step can free its code, which can run Python. Every method is done with its members
// by then.
class TrailLog {
 public:
  explicit TrailLog(size_t length = 0) : length_(length) {}

  void Add(PyObject* code, int32_t offset, int32_t line) {
    std::shared_ptr<Block> dropped;
    if (!current_ || size_ == length_) {
      std::shared_ptr<Block> next =
          previous_.use_count() == 1 ? std::move(previous_) : std::make_shared<Block>();
      dropped = std::exchange(previous_, std::exchange(current_, std::move(next)));
      size_ = 0;
    }
    if (size_ == current_->size()) current_->emplace_back();
    TrailStep step{Ref::Borrowed(code), offset, line};
    std::swap(step, (*current_)[size_++]);
  }

  // The code of the newest step, or null.
  PyObject* last_code() const { return size_ > 0 ? (*current_)[size_ - 1].code.get() : nullptr; }

  // Oldest first.
  std::vector<TrailStep> Steps() const {
    std::vector<TrailStep> steps;
    const auto copy = [&](const TrailStep& step) {
      steps.push_back({Ref::Borrowed(step.code.get()), step.offset, step.line});
    };
    for (size_t at = size_; previous_ && at < length_; ++at) copy((*previous_)[at]);
    for (size_t at = 0; at < size_; ++at) copy((*current_)[at]);
    return steps;
  }

 private:
  using Block = std::vector<TrailStep>;

  size_t length_;
  std::shared_ptr<Block> previous_, current_;
  size_t size_ = 0;  // How much of `current_` is new.
};

// The GIL is its lock. Its methods throw bad_alloc.
class Trail {
 public:
  // The process's one trail, which is never destroyed.
  static Trail& Get();

  // Starts afresh; a `length` of 0 turns it off. Files in `own_folder` are the agent's. Those in
  // the set `relays` call on into the program, and the others do only the agent's work.
  void Configure(size_t length, Ref own_folder, Ref relays);
  size_t length() const { return length_; }

  // The calling thread is about to run this line.
  void OnLine(PyObject* code, int32_t offset, int32_t line);
  // `error` has come up in a frame of the calling thread, which `traceback` starts with.
  void OnError(PyObject* error, PyObject* traceback);
  // The calling thread has run lines unseen, so those before lead nowhere.
  void OnGap();

  // The lines up to where `error` was raised, if that is remembered. Else, and for a null `error`,
  // the calling thread's up to now.
  std::vector<TrailStep> StepsTo(PyObject* error);

 private:
  struct Thread {
    uint64_t epoch = 0;
    TrailLog log;
    bool in_agent = false;  // Its last line was the agent's, or ran for the agent.
  };

  // It holds no exception alive. A new one at the same address replaces it when that is raised.
  struct Raise {
    const PyObject* error;
    const PyTypeObject* type;
    TrailLog log;
  };

  Thread& ThisThread();
  bool IsOwn(PyObject* file) const;
  bool IsCalledByAgent() const;

  size_t length_ = 0;
  uint64_t epoch_ = 0;  // Counts the calls of Configure.
  Ref own_folder_, relays_;
  std::deque<Raise> raises_;  // Oldest first.
  uint64_t last_id_ = 0;      // Of the thread state that has `last_thread_`.
  Thread* last_thread_ = nullptr;
};

}  // namespace treefall::python
