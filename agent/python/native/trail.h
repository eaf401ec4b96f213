// Keeps each thread's last lines, and each recent exception's as they were when it was raised.
// trail_hooks.h tells it what runs.
#pragma once

#include <cstdint>
#include <deque>
#include <vector>

#include "agent/python/native/python.h"
#include "agent/python/native/trail_log.h"

namespace treefall::python {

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
