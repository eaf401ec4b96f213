// Records the trail: the last lines that each thread ran, with a snapshot for each recent exception
// from when it was raised.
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

// Holds the last `length` steps in two alternating blocks of that size. A copy shares the blocks,
// so a snapshot is cheap, and it does not change as the original grows. Only the original may be
// added to.
//
// Dropping a step can free its code object, which can run Python code. Every method has finished
// updating its members by then.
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

  // Returns the code of the newest step, or null.
  PyObject* last_code() const { return size_ > 0 ? (*current_)[size_ - 1].code.get() : nullptr; }

  // Returns the steps, oldest first.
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
  size_t size_ = 0;  // The number of steps in `current_` that are valid.
};

// The GIL protects this class. Its methods may throw bad_alloc.
class Trail {
 public:
  // Returns the process's only trail, which is never destroyed.
  static Trail& Get();

  // Resets every thread's trail. A `length` of 0 turns recording off. Lines in `agent_folder` are
  // not recorded, and neither is the code that they call, unless the calling file is in the set
  // `passthrough_files`. Those files call on into the program.
  void Configure(size_t length, Ref agent_folder, Ref passthrough_files);
  size_t length() const { return length_; }

  // The calling thread is about to run this line.
  void OnLine(PyObject* code, int32_t offset, int32_t line);
  // `error` has reached a frame of the calling thread. `traceback` starts with that frame.
  void OnError(PyObject* error, PyObject* traceback);
  // The calling thread has run lines that were not recorded, so the earlier lines are discarded.
  void OnGap();

  // Returns the lines that led to the raise of `error`. If `error` is null or has no snapshot,
  // returns the calling thread's lines up to now.
  std::vector<TrailStep> StepsTo(PyObject* error);

 private:
  struct Thread {
    uint64_t epoch = 0;
    TrailLog log;
    bool in_agent = false;  // The thread's last line was in the agent, or was called by the agent.
  };

  // A snapshot does not keep its exception alive. Raising a new exception at the same address
  // replaces it.
  struct RaiseSnapshot {
    const PyObject* error;
    const PyTypeObject* type;
    TrailLog log;
  };

  Thread& ThisThread();
  bool IsAgentFile(PyObject* file) const;
  bool IsCalledByAgent() const;

  size_t length_ = 0;
  uint64_t epoch_ = 0;  // Counts the calls of Configure.
  Ref agent_folder_, passthrough_files_;
  std::deque<RaiseSnapshot> snapshots_;  // Oldest first.
  uint64_t last_id_ = 0;                 // The id of the thread state that owns `last_thread_`.
  Thread* last_thread_ = nullptr;
};

// These functions of the module connect the trail to the interpreter: through sys.monitoring from
// 3.12, and through a C trace function before that. _native.pyi documents each of them.
PyObject* ConfigureTrail(PyObject* arguments);
PyObject* MonitoringCallbacks(PyObject* disable);
PyObject* TraceThisThread(PyObject* unused);
PyObject* NoteGap(PyObject* unused);
PyObject* TraceOtherThreads(PyObject* unused);

}  // namespace treefall::python
